"""The `result` of every estimator, with its `summary`, its `storage` and its check of `batches`.

The accessors that are offered here are how the toolkit reads what is private in a result.
"""

from .attributes import (
    has_factors,
    is_reduced,
    loadings_under,
    mixing_of,
    options_of,
    parts_of,
    source_covariance,
    space_of,
    stored_sources,
    transform_of,
    with_loadings,
)
from .result import SBSSResult, load

__all__ = [
    "SBSSResult", "has_factors", "is_reduced", "load", "loadings_under", "mixing_of", "options_of",
    "parts_of", "source_covariance", "space_of", "stored_sources", "transform_of", "with_loadings",
]  # fmt: skip
