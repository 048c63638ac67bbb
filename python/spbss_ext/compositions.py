"""Log-ratios for parts of a whole, such as concentrations. Rows are samples, columns parts."""

from spbss_toolkit.compositions import ilr, ilr_inverse, replace_zeros

from ._input.log_ratios import clr, ilr_basis
from ._transforms import Composition

__all__ = ["clr", "ilr", "ilr_basis", "ilr_inverse", "replace_zeros"]

_Composition = Composition  # Pickles of early releases look for the class here, under both names.
