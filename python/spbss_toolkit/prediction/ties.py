"""Tied values under normal scores, which are censored: the score is only known to lie in a range.

Zeros and non-detects are such ties. Giving them all one score would shrink the scores' variance
below 1, which the way back assumes, and the map would lose most of the mean. So their scores are
drawn, by stochastic EM. Each round separates the completed scores, fits rough models to the
sources, and draws the censored scores anew from their neighbours and the other variables. The last
models then give several draws: a multiple imputation, whose variance adds to that of kriging.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.runtime import sorted_unique
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._base.warnings import silenced
from spbss_ext._input.options import Options
from spbss_ext._sbss import separate
from spbss_ext._transforms import NormalScores, Transform

from ..fields.averaging import MAX_AVERAGED_SITES
from ..fields.gibbs import GibbsSampler
from ..fields.model_fitter import ModelFitter
from ..fields.repeats import originals
from ..fields.training import TrainingData
from ..fields.vecchia import Ordering
from .gaps import column_order, roughly_filled
from .overlap import MAX_VARIABLES

MIN_LOST_VARIANCE = 0.005  # by one shared score; a tie at an end then holds about 4% of the samples
MIN_TIED = 3  # samples
ROUNDS, SWEEPS = 12, 20
MIN_DRAWS, MAX_DRAWS, DRAWN_ENTRIES = 6, 24, 2**23
GIBBS_NEIGHBORS, MODEL_TARGETS, MODEL_TOL = 12, 2000, 0.1


@dataclass(frozen=True)
class Ties:
    """What a field model must remember of its censored cells."""

    cells: Mask  # (n, p)
    shifts: Array  # (cells, draws): each draw, less the score that the sources were made from

    def take(self, rows: Integers) -> "Ties":
        places = np.cumsum(self.cells).reshape(self.cells.shape) - 1
        return Ties(self.cells[rows], self.shifts[places[rows][self.cells[rows]]])

    def changes(self, unmixing: Array) -> Array:
        """Return how each draw changes the (n, q) values ``scores @ unmixing.T``."""
        rows, columns = np.nonzero(self.cells)
        changes = np.zeros((len(self.cells), len(unmixing), self.shifts.shape[1]))
        for j in sorted_unique(columns):
            own = columns == j
            changes[rows[own]] += unmixing[:, j, None] * self.shifts[own, None]
        return changes


def truncated_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of a standard normal variable between two bounds."""
    from scipy.special import log_ndtr

    # Mirror the range into the lower tail, where small probabilities keep their digits.
    sign = np.where(high > -low, -1.0, 1.0)
    a, b = np.clip(np.sort([sign * low, sign * high], axis=0), -1e4, 1e4)
    log_mass = log_ndtr(b) + np.log1p(-np.exp(np.minimum(log_ndtr(a) - log_ndtr(b), -1e-15)))
    at_a, at_b = (np.exp(-(x**2) / 2 - log_mass) / np.sqrt(2 * np.pi) for x in (a, b))
    mean = np.clip(at_a - at_b, a, b)
    return sign * mean, np.clip(1 + a * at_a - b * at_b - mean**2, 0, 1)


def censored_ranges(knots: Array) -> Iterator[tuple[float, float, float]]:
    """Yield the value and the least and greatest score of each tie that is large enough to matter.

    A tie at an end reaches to infinity.
    """
    from scipy.special import ndtr

    scores = np.r_[-np.inf, knots[0, 1:-1], np.inf]
    values, first, counts = np.unique(knots[1], return_index=True, return_counts=True)
    if len(values) > 1:
        flat = counts > 1
        low, high = scores[first[flat]], scores[(first + counts - 1)[flat]]
        large = (ndtr(high) - ndtr(low)) * truncated_moments(low, high)[1] > MIN_LOST_VARIANCE
        yield from zip(values[flat][large], low[large], high[large], strict=True)


def score_bounds(transform: Transform, scores: Array, min_tied: int = 1) -> tuple[Array, Array]:
    """Return the least and the greatest score that each cell may have."""
    if not isinstance(transform, NormalScores):
        return scores, scores
    lows, highs = scores.copy(), scores.copy()
    for j, knots in enumerate(transform.knots):
        for _, low, high in censored_ranges(knots):
            tied = (low < scores[:, j]) & (scores[:, j] < high)
            if np.count_nonzero(tied) >= min_tied:
                lows[tied, j], highs[tied, j] = low, high
    return lows, highs


def censoring_bounds(transform: Transform, scores: Array) -> Array | None:
    """Return the `bounds` of `TrainingData` with these scores, or None if no cell is censored."""
    if not isinstance(transform, NormalScores):
        return None
    lows, highs = score_bounds(transform, scores, MIN_TIED)
    return np.stack([lows, highs], axis=-1) if (lows < highs).any() else None


def impute(
    samples: TrainingData, *, anisotropy: bool, rounds: int = ROUNDS
) -> tuple[TrainingData, Ties | None]:
    """Return the samples with one draw in each censored cell, and any such cell's other draws."""
    survey, scores, bounds = samples.survey, samples.values, samples.bounds
    if bounds is None or not (cells := bounds[..., 0] < bounds[..., 1]).any():
        return samples, None

    # Exact copies of a row get the same draws.
    (ordering, rows), positions = samples.ordered(), np.empty(survey.n, np.int64)
    positions[rows] = np.arange(len(rows))
    positions = positions[originals(survey.layout.points, samples.columns)]
    columns = column_order(scores[rows])
    arranged = replace(samples.with_values(np.take(scores, columns, 1)), bounds=bounds[:, columns])
    chain = _Chain(arranged.take(rows), ordering, anisotropy)

    count = int(np.clip(DRAWN_ENTRIES // scores.size, MIN_DRAWS, MAX_DRAWS))
    with survey.runtime.stage("drawing censored values") as show, silenced():
        states = chain.run(rounds, count, show)
        draws = np.column_stack(
            [state[:, np.argsort(columns)][positions][cells] for state in states]
        )
    completed = scores.copy()
    completed[cells] = draws[:, -1]
    return samples.holding(completed), Ties(cells, draws - draws[:, -1:])


class _Chain:
    """The Markov chain of stochastic EM, on distinct rows in the order of the `ordering`."""

    def __init__(self, samples: TrainingData, ordering: Ordering, anisotropy: bool) -> None:
        assert samples.bounds is not None
        self.start = start = roughly_filled(samples).survey
        self.regressors = np.c_[np.ones(start.n), samples.design]
        # Gaps are drawn too, without bounds.
        bounds = np.where(np.isnan(samples.bounds), [-np.inf, np.inf], samples.bounds)
        cells, p = bounds[..., 0] < bounds[..., 1], start.values.shape[1]
        joint = (np.ptp(start.values, axis=0) > 0) & (p <= MAX_VARIABLES)
        self.columns = np.flatnonzero(joint | cells.any(axis=0))
        self.joint, self.cells = np.flatnonzero(joint[self.columns]), cells[:, self.columns]
        self.bounds = bounds[:, self.columns][self.cells]
        self.sites = ordering.conditioning(GIBBS_NEIGHBORS)
        # Along lines and in small surveys, the likelihood alone finds false anisotropy.
        anisotropy &= start.n > MAX_AVERAGED_SITES and samples.lines is None
        self.fitter = ModelFitter(
            ordering.conditioning(GIBBS_NEIGHBORS, MODEL_TARGETS), MODEL_TOL, anisotropy=anisotropy
        )

    def _sampler(self, residuals: Array) -> GibbsSampler:
        """Separate and model completed scores. Columns that are not joint are sources alone."""
        unmixing = np.diag(1 / residuals.std(axis=0))
        if len(self.joint) > 1:
            joint = self.start.with_values(np.take(residuals, self.joint, 1))
            rows = separate(joint, Options()).unmixing
            if len(rows) == len(self.joint):
                unmixing[np.ix_(self.joint, self.joint)] = rows
        return GibbsSampler(self.sites, unmixing, self.fitter.fit(residuals @ unmixing.T))

    def run(self, rounds: int, count: int, progress: Callable[[float], None]) -> Iterator[Array]:
        """Yield `count` states of all the scores, after some `rounds` of fitting."""
        state, rng = self.start.values.copy(), np.random.default_rng(0)
        for step in range(rounds + count):
            values = np.take(state, self.columns, 1)
            if step < rounds:
                means = self.regressors @ np.linalg.lstsq(self.regressors, values, rcond=None)[0]
                sampler = self._sampler(values - means)
            bounds = self.bounds - means[self.cells][:, None]
            drawn = means + sampler.run(values - means, self.cells, bounds, SWEEPS, rng)
            state[:, self.columns] = np.where(self.cells, drawn, values)
            progress((step + 1) / (rounds + count))
            if step >= rounds:
                yield state
