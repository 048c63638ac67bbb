"""Matplotlib figures. Each function takes axes, or makes them, and returns them."""

from spbss_toolkit.plot import *  # noqa: F403
from spbss_toolkit.plot import __all__ as __all__
