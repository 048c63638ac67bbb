"""A fit of one level of the pyramid: how noisy its sources are, and how far it can be trusted.

A source's share of noise is the part of its innovations' variance that comes from its nugget.
"""

from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._steps.diagonalize import rotate
from spbss_ext._steps.whitening import Whitening, square_roots

from .filters import nugget_shares
from .levels import Level
from .measurement_noise import WIDEST, NoiseEquations
from .newton import MIN_INFORMATION, normalised
from .search import Estimate, Stage, run
from .whitened_rows import WhitenedRows

MIN_SPATIAL = 0.2  # the correlation of neighbours, below which a source is left out of account
# From the first share of noise on, the search may be drawn towards its axes. Where two sources are
# beyond the second, the equations for noise are unstable.
MARKED, SWAMPED = 0.4, 0.6
FLAT = 0.7  # the variogram at the spacing of the sites, relative to that at twice the spacing
SLIGHT_NUGGET = 0.2  # of a source's variance
MAX_DRIFT = 2  # the squared distance at which estimates still agree, relative to the variance
CLOSE = 0.15  # cross-talk, up to which two estimates are at the same maximum
UNDECIDED = 1 / MIN_INFORMATION  # the variance of the cross-talk in a pair that is hardly separable


@dataclass(frozen=True)
class Frame:
    """The whitened coordinates of a problem, with the `local` and `cells` of its `WhitenedRows`."""

    white: Whitening
    local: Array
    cells: Array


@dataclass(frozen=True)
class LevelFit:
    """An estimate for one level. Means are whitened anew, by `forward`."""

    depth: int
    whole: WhitenedRows
    rows: WhitenedRows  # its sample
    forward: Array
    estimate: Estimate

    @classmethod
    def at(cls, level: Level, frame: Frame, B: Array, adaptive: bool) -> "LevelFit":
        """Start from an unmixing in the frame's coordinates."""
        mean, matrix = frame.white.mean, frame.white.forward.T
        white = core.project(level.values, mean, matrix, level.ordering.threads)
        forward: Array = np.eye(len(B))
        if level.depth:
            # The ridge serves a direction that the means have lost, such as a chequerboard's.
            forward, backward = square_roots(np.cov(white.T) + 1e-9 * np.eye(len(B)))
            white, B = (white - white.mean(axis=0)) @ forward, normalised(B @ backward)
        cells = None if level.depth else frame.cells
        whole = WhitenedRows(level.ordering, white, rotate(forward, frame.local), cells)
        rows = whole.sample()
        return cls(level.depth, whole, rows, forward, Estimate.at(rows, B, adaptive))

    def after(self, *stages: Stage) -> "LevelFit":
        return replace(self, estimate=run(stages, self.rows, self.estimate))

    @property
    def B(self) -> Array:
        return normalised(self.estimate.B @ self.forward)

    @cached_property
    def spatial(self) -> Mask:
        spacing, models = self.rows.ordering.sites.spacing(), self.estimate.models.each
        return np.array([model(spacing) > MIN_SPATIAL * model.variance for model in models])

    @cached_property
    def _noise_shares(self) -> Array:
        return nugget_shares(self.rows.choice_patch, self.estimate.models.each)

    def noisy(self, share: float) -> Mask:
        """Mark the spatial sources whose innovations have more than this share of noise."""
        return self.spatial & (self._noise_shares > share)

    @property
    def gaussian(self) -> Mask:
        return np.array([model.distribution.is_gaussian for model in self.estimate.source_models])

    @property
    def exposed(self) -> Mask:
        """The sources that are so noisy that the fit may drift, and overstate its precision."""
        return self.noisy(SWAMPED) & self.gaussian

    @property
    def oversampled(self) -> Mask:
        """The sources that are so smooth between neighbours that slight noise swamps them."""
        models = self.estimate.models.each
        return self.noisy(SWAMPED) & [m.nugget < SLIGHT_NUGGET * m.variance for m in models]

    @property
    def jagged(self) -> Mask:
        """The sources that may be mostly noise between neighbours.

        A model can mimic a nugget by a shape near 0, so that its variogram is flat from the start.
        """
        lags = self.rows.ordering.sites.spacing() * np.array([1, 2])
        near, far = np.transpose([m.variance - m(lags) for m in self.estimate.models.each])
        return np.asarray((near > FLAT * far) | (self._noise_shares > MARKED))

    def leaves_undecided(self, sources: Mask) -> bool:
        """Say whether any two of these sources can hardly be told apart."""
        return sources.sum() > 1 and self.variances[np.ix_(sources, sources)].max() > UNDECIDED

    @cached_property
    def equations(self) -> NoiseEquations:
        patch, choices = self.rows.patch, self.estimate.source_models
        sources = self.rows.white[patch.rows] @ self.estimate.B.T
        return NoiseEquations.at(patch, choices, sources, width=WIDEST)

    @cached_property
    def variances(self) -> Array:
        """The mean square of the cross-talk E[s, t] between sources, if noise is allowed for."""
        a = self.equations.curvature / self.rows.patch.n
        variances = a.T / np.maximum(self.whole.n * (a * a.T - 1), MIN_INFORMATION)
        variances += self.equations.added_variances(np.zeros(len(a)))
        return np.minimum(variances, 1 - np.eye(len(a)))

    def _pairs_with(self, other: "LevelFit") -> Mask:
        spatial = self.spatial | other.spatial
        return spatial & spatial[:, None] & ~np.eye(len(spatial), dtype=bool)

    def agrees_with(self, other: "LevelFit") -> bool:
        """Say whether another estimate is within this one's errors, for the pairs it decides."""
        decided = np.maximum(self.variances, self.variances.T) <= UNDECIDED
        pairs = self._pairs_with(self) & decided
        squares = self._gains(other)[pairs] ** 2
        return bool(squares.sum() <= MAX_DRIFT * self.variances[pairs].sum())

    def partners_in(self, other: "LevelFit") -> Integers:
        """Return for each source the one of another estimate that matches it."""
        from scipy.optimize import linear_sum_assignment

        gains = np.abs(normalised(other.B @ np.linalg.inv(self.B)))
        return np.asarray(linear_sum_assignment(gains.T, maximize=True)[1])

    def _gains(self, other: "LevelFit") -> Array:
        """Return how much of each source, by column, is in each partner in another estimate."""
        return np.abs(normalised(other.B[self.partners_in(other)] @ np.linalg.inv(self.B)))

    def confirms(self, other: "LevelFit") -> bool:
        """Say whether this estimate is decided, and at the same maximum as another."""
        if self.spatial.sum() < other.spatial.sum() or self.leaves_undecided(self.spatial):
            return False
        return bool(self._gains(other)[self._pairs_with(self)].max(initial=0) < CLOSE)

    def is_as_precise_as(self, other: "LevelFit") -> bool:
        pairs = self._pairs_with(other)
        return bool(self.variances[pairs].sum() <= other.variances[pairs].sum())

    def improves_on(self, coarser: "LevelFit") -> bool:
        """Say whether this estimate is the more precise, and has not been led astray by noise."""
        precise = self.is_as_precise_as(coarser)
        astray = self.exposed.any() and not coarser.agrees_with(self)
        return bool(self.estimate.solution.converged and precise and not astray)
