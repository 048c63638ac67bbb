"""This package reads and writes survey tables and rasters, as people and programs save them."""

from .tables import read_table

__all__ = ["read_table"]
