"""Matplotlib figures. Each function takes axes, or makes them, and returns them."""

from spbss_toolkit.plot import (
    component_map,
    component_maps,
    lag_correlations,
    loadings,
    pair_counts,
    prediction_maps,
    pseudo_eigenvalues,
    variograms,
)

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
