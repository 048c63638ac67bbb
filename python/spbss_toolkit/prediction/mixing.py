"""From the fields that are kriged, the sources and any size, to the user's variables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Integers, RowLabels
from spbss_ext._result import SBSSResult
from spbss_ext._transforms import Logarithm

from .left_out import LeftOut
from .moments import moments
from .prediction import Logit, Prediction
from .size import Size

ENTRIES = 2**20


@dataclass(frozen=True)
class Mixer:
    fit: SBSSResult
    size: Size | None = None
    left_out: LeftOut | None = None  # which counts as noise

    @cached_property
    def root(self) -> Array:
        """The loadings of what is left out, as further fields of unit variance."""
        assert self.left_out
        return self.left_out.root()

    @cached_property
    def noise(self) -> Array | float:
        return self.left_out.variances() if self.left_out else 0.0

    def values(self, fields: Array, residuals: Array | float = 0) -> Array:
        """Return the variables of these rows. `residuals` are added on the scale of the fit."""
        fit = self.fit
        mixed = fit._transform.inverse(self.mixed(fields) + residuals)
        if self.size and fit.composition:
            mixed *= self.size.totals(fields)[:, None] / fit.composition.total
        return mixed

    def centred(self, fields: Array) -> Array:
        r = self.fit.mixing.shape[1]
        return core.project(fields[:, :r], np.zeros(r), self.fit.mixing.T, 1)

    def mixed(self, fields: Array) -> Array:
        return self.fit.mean + self.centred(fields)

    def draw_left_out(self, m: int, stream: np.random.Generator) -> Array | float:
        if not self.left_out:
            return 0.0
        count = self.root.shape[1]
        return core.project(stream.standard_normal((m, count)), np.zeros(count), self.root.T, 1)

    def _slopes(self, loadings: Array, parts: Array | None) -> Array:
        """Return how the scores move with each field. A composition's are the logs of its parts."""
        if parts is None:
            return loadings[None]
        return loadings - (parts @ loadings / parts.sum(axis=1, keepdims=True))[:, None]

    def variances(
        self, errors: Array, parts: Array | None, full: bool
    ) -> tuple[Array, Array | None]:
        """Return the variances of the scores and, if `full`, their covariances."""
        slopes = self._slopes(self.fit.mixing, parts)
        if self.size:
            slopes = np.pad(slopes, ((0, 0), (0, 0), (0, 1))) + np.r_[self.size.slopes, 1]
        pulled = slopes * errors[:, None] if errors.ndim == 2 else slopes @ errors
        variances = np.sum(pulled * slopes, axis=2)
        if errors.ndim == 3:  # at a measured cell, the terms cancel
            variances[variances < 1e-12 * np.einsum("iss,js->ij", errors, slopes[0] ** 2)] = 0
        covariances = pulled @ slopes.swapaxes(1, 2) if full else None
        if self.left_out and (full or parts is not None):
            rest = self._slopes(self.root, parts)
            variances += np.sum(rest**2, axis=2)
            if covariances is not None:
                covariances += rest @ rest.swapaxes(1, 2)
            return variances, covariances
        return variances + self.noise, covariances


class Collector:
    """Fills a prediction some rows at a time. The others stay NaN."""

    def __init__(self, mixer: Mixer, m: int, *, errors: bool, covariance: bool) -> None:
        self.mixer, fit = mixer, mixer.fit
        shape = (m, len(fit.mean))
        self.mean = np.full(shape, np.nan)
        self.std = np.full(shape, np.nan) if errors else None
        self.covariance = np.full((*shape, shape[1]), np.nan) if covariance else None
        self.marginals = fit._marginals
        if fit.composition:
            ceiling = mixer.size.ceiling if mixer.size else fit.composition.total
            self.marginals = Logit(ceiling) if ceiling else Logarithm()
        self.scores = np.full((2, *shape), np.nan) if errors and self.marginals else None

    def add(self, rows: Integers, fields: Array, errors: Array | None) -> None:
        """`errors` are the fields' variances or covariances."""
        fit = self.mixer.fit
        wide = self.covariance is not None or (fit.composition and self.mixer.left_out)
        step = max(1, ENTRIES // (len(fit.mean) ** 2 if wide else fit.mixing.size))
        for part in (slice(begin, begin + step) for begin in range(0, len(rows), step)):
            if errors is None:
                self.mean[rows[part]] = self.mixer.values(fields[part])
            else:
                self._add(rows[part], fields[part], errors[part])

    def _add(self, rows: Integers, fields: Array, errors: Array) -> None:
        mixer, fit = self.mixer, self.mixer.fit
        parts = mixer.values(fields) if fit.composition else None
        variances, covariance = mixer.variances(errors, parts, self.covariance is not None)
        mean = centre = mixer.mixed(fields)
        std = spread = np.where(np.isnan(fit.mean), np.nan, np.sqrt(variances))
        if parts is not None and self.marginals:
            mean, std = parts, parts * spread
            if covariance is not None:
                covariance *= parts[:, :, None] * parts[:, None]
            centre = self.marginals.threshold_scores(parts)
            if isinstance(self.marginals, Logit):
                spread = spread / np.maximum(1 - parts / self.marginals.ceiling, 1e-12)
        elif self.marginals:
            mean, std, covariance = moments(self.marginals, centre, spread, covariance)
        for whole, found in zip(
            (self.mean, self.std, self.covariance), (mean, std, covariance), strict=True
        ):
            if whole is not None:
                whole[rows] = found
        if self.scores is not None:
            self.scores[:, rows] = centre, spread

    def prediction(self, index: RowLabels = None) -> Prediction:
        return Prediction(
            self.mean,
            self.std,
            self.covariance,
            tuple(self.mixer.fit.variable_names),
            index,
            _marginals=self.marginals,
            _scores=None if self.scores is None else (self.scores[0], self.scores[1]),
        )
