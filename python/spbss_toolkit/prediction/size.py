"""The sum of a composition's parts, which log-ratios lose, as one more field."""

from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array
from spbss_ext._survey import Survey

from ..fields.fitting import fit_models
from ..fields.matern import Matern

CONSTANT = 1e-10  # the spread of the sums' logarithms below which it is rounding
CLOSED = 0.1  # and below which they are still taken for a whole, which no part exceeds


@dataclass(frozen=True)
class Size:
    """The logarithm of a row's sum is ``level + sources @ slopes`` plus a field of its own."""

    level: float
    slopes: Array
    values: Array  # of that field, at the samples
    model: Matern
    ceiling: float | None

    @classmethod
    def of(cls, sources: Survey, totals: Array, *, anisotropy: bool) -> "Size | None":
        """Return None if the sum is constant.

        The slopes are those between neighbours, since it is the errors that must be uncorrelated.
        """
        logs, points, Z = np.log(totals), sources.layout.points, sources.values
        if np.ptp(logs) < CONSTANT:
            return None
        count = min(5, sources.n)
        some = np.arange(0, sources.n, sources.n // 20_000 + 1)
        near = core.NearestSites(points).nearest(points[some], count, sources.runtime.threads)[0]
        steps, rises = (each[some] - each[near].mean(axis=1) for each in (Z, logs))
        slopes = np.linalg.lstsq(steps, rises, rcond=None)[0]
        rest = logs - Z @ slopes
        values = rest - rest.mean()
        (model,) = fit_models(sources.with_values(values[:, None]), anisotropy)
        ceiling = float(totals.max()) if np.ptp(logs) < CLOSED else None
        return cls(float(rest.mean()), slopes, values, model, ceiling)

    def totals(self, fields: Array) -> Array:
        """The fields are the sources, and last this one."""
        return np.exp(self.level + np.einsum("is,s->i", fields, np.r_[self.slopes, 1]))
