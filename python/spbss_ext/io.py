"""Survey tables as people save them."""

from spbss_toolkit.io import read_table

__all__ = ["read_table"]
