"""Matplotlib figures. Each function takes axes, or makes them, and returns them."""

from .diagnostics import lag_correlations, loadings, pair_counts, pseudo_eigenvalues
from .fields import prediction_maps, variograms
from .maps import component_map, component_maps

__all__ = [
    "component_map",
    "component_maps",
    "lag_correlations",
    "loadings",
    "pair_counts",
    "prediction_maps",
    "pseudo_eigenvalues",
    "variograms",
]
