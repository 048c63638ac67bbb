"""Survey tables as people save them."""

from .read import read_table

__all__ = ["read_table"]
