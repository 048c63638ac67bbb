"""What prediction does differently for a composition, whose variables are parts of a whole.

- Log-ratios lose the sum of a row. Unless it is constant, it is kriged as one more field, `Size`.
- Each part depends on all the log-ratios, so errors are propagated to first order, by the delta
  method, where other transforms have exact moments.
- Quantiles are taken on a scale that keeps a part positive, and below the whole if there is one.
"""

from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array
from spbss_ext._input.tables import Table
from spbss_ext._result import SBSSResult, transform_of
from spbss_ext._transforms import Composition, Logarithm, Marginal, Transform

from ..fields.averaging import predictive_models
from ..fields.kriging import Errors
from ..fields.matern import Matern
from ..fields.training import TrainingData
from .back_transform import BackTransform, LeftOut
from .distribution import Logit, threshold_scores
from .moments import Moments

CONSTANT_RANGE = 1e-10  # the range of the sums' logarithms below which it is rounding
CLOSED_RANGE = 0.1  # and below which they are still taken for a whole, which no part exceeds


@dataclass(frozen=True)
class Size:
    """The logarithm of a row's sum is ``level + sources @ slopes`` plus a field of its own.

    `level` and `slopes` are the intercept and the coefficients of that regression.
    """

    level: float
    slopes: Array
    values: Array  # of that field, at the samples
    model: Matern
    ceiling: float | None  # the greatest sum, if the sums are nearly constant

    @classmethod
    def of(cls, sources: TrainingData, totals: Array, *, anisotropy: bool) -> "Size | None":
        """Fit the regression and its residual's model, or return None if the sum is constant.

        The regression is on each site's contrast with its neighbours, since it is the kriging
        errors that must be uncorrelated with the sources'.
        """
        logs, points, Z = np.log(totals), sources.survey.layout.points, sources.values
        if np.ptp(logs) < CONSTANT_RANGE:
            return None
        some = np.arange(0, len(Z), len(Z) // 20_000 + 1)
        near = core.NearestSites(points).nearest(points[some], min(5, len(Z)), 1)[0]
        source_contrasts, log_contrasts = (
            array[some] - array[near].mean(axis=1) for array in (Z, logs)
        )
        slopes = np.linalg.lstsq(source_contrasts, log_contrasts, rcond=None)[0]
        residuals = logs - Z @ slopes
        values = residuals - residuals.mean()
        (model,) = predictive_models(sources.with_values(values[:, None]), anisotropy)
        ceiling = float(totals.max()) if np.ptp(logs) < CLOSED_RANGE else None
        return cls(float(residuals.mean()), slopes, values, model, ceiling)

    def totals(self, fields: Array) -> Array:
        """Return the sum of each row's parts. The fields are the sources, and last this one."""
        return np.exp(self.level + np.einsum("is,s->i", fields, np.r_[self.slopes, 1]))


@dataclass(frozen=True)
class CompositionBackTransform(BackTransform):
    """Turns log-ratio sources into parts. With a `size`, the last field gives their sum."""

    transform: Composition
    size: Size | None = None

    @property
    def normalizing(self) -> Marginal:
        ceiling = self.size.ceiling if self.size else self.transform.total
        return Logit(ceiling) if ceiling else Logarithm()

    def values(self, fields: Array, residuals: Array | float = 0) -> Array:
        parts = super().values(fields, residuals)
        if self.size:
            parts *= self.size.totals(fields)[:, None] / self.transform.total
        return parts

    def _needs_matrices(self, full: bool) -> bool:
        return full or self.left_out is not None

    def _moments(
        self, fields: Array, errors: Errors, shift: Array | float, full: bool
    ) -> tuple[Moments, Moments]:
        """Propagate the errors to the logarithms of the parts, and from there to first order.

        For a part x, dx = x d(log x), and d(logit x) = d(log x) / (1 - x / ceiling).
        """
        parts = self.values(fields, shift)
        jacobian = _log_jacobian(self.fit.mixing, parts)
        if self.size:  # the logarithm of the sum adds to that of every part
            jacobian = np.pad(jacobian, ((0, 0), (0, 0), (0, 1))) + np.r_[self.size.slopes, 1]
        left_out = _log_jacobian(self.left_out_loadings, parts) if self.left_out else None
        log_std, covariance = self._propagate(errors, jacobian, left_out, full)
        if covariance is not None:
            covariance *= parts[:, :, None] * parts[:, None]
        scale, score_std = self.normalizing, log_std
        if isinstance(scale, Logit):
            score_std = log_std / np.maximum(1 - parts / scale.ceiling, 1e-12)
        scores = Moments(threshold_scores(scale, parts), score_std, None)
        return Moments(parts, parts * log_std, covariance), scores


def _log_jacobian(loadings: Array, parts: Array) -> Array:
    """Return the (m, p, q) derivatives of the log parts in the fields, at a constant sum.

    The centred log-ratios move by the `loadings`. Closure subtracts their mean, weighted by the
    parts.
    """
    return loadings - (parts @ loadings / parts.sum(axis=1, keepdims=True))[:, None]


def back_transform_for(
    fit: SBSSResult, size: Size | None, left_out: LeftOut | None
) -> BackTransform:
    """Return the back-transform that leads to the user's units under the fit's transform."""
    transform = transform_of(fit)
    if isinstance(transform, Composition):
        return CompositionBackTransform(fit, transform, left_out, size)
    return BackTransform(fit, transform, left_out)


def row_totals(parts: Table, transform: Transform) -> Array | None:
    """Return the sum of each row's parts, or None if the transform is not that of a composition."""
    if not isinstance(transform, Composition):
        return None
    return np.where(parts.values == 0, transform.zeros or 0, parts.values).sum(axis=1)
