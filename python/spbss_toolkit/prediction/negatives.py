"""Negative results for variables whose samples never are."""

from typing import Any

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._result import SBSSResult

from .kriger import Gaps

ROUNDING = 1e-9  # of a variable's size


class NegativeCount:
    """Counts them over one or more maps. `values` and `gaps` are those of the field model."""

    def __init__(self, fit: SBSSResult, sources: Array, values: Any, gaps: Gaps | None) -> None:
        self.fit, self.sources, self.values, self.gaps = fit, sources, values, gaps
        self.floor = -ROUNDING * (np.abs(fit.mean) + np.linalg.norm(fit.mixing, axis=1))
        self.counts, self.total = np.zeros(len(fit.mean), np.int64), 0

    def add(self, found: Array) -> None:
        self.counts += np.count_nonzero(found < self.floor, axis=0)
        self.total += int(np.count_nonzero(~np.isnan(found).all(axis=1)))

    def warn(self, what: str) -> None:
        fit, suspects = self.fit, np.flatnonzero(self.counts)
        sparse = self.values is not None and not isinstance(self.values, np.ndarray)
        if len(suspects) == 0 or fit._marginals or sparse:  # a sparse X can have no transform
            return
        if self.values is None:
            samples = fit.mean[suspects] + self.sources @ fit.mixing[suspects].T
        else:
            samples = self.values[:, suspects]
        negative = samples < self.floor[suspects]
        if self.gaps is not None:
            negative &= ~self.gaps.cells[:, suspects]
        if len(positive := suspects[~negative.any(axis=0)]):
            shares = (f"{fit.variable_names[j]} ({self.counts[j]:,})" for j in positive)
            warn(
                f"some of the {self.total:,} {what} are negative for {listing(shares, 6)}, "
                "though no sample is; use transform='log' or transform='normal_scores'",
                DataWarning,
            )
