"""The limiting distributions of the paper, and the tools built on them."""

from .errors import standard_errors
from .limits import Asymptotics, asymptotics
from .selection import KernelSelection, select_kernels

__all__ = ["Asymptotics", "KernelSelection", "asymptotics", "select_kernels", "standard_errors"]
