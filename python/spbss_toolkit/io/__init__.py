"""This package reads and writes survey tables and rasters, as people and programs save them."""

from .table_files import read_table

__all__ = ["read_table"]
