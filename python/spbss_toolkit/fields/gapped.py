"""The maximum-likelihood unmixing and models of variables with gaps.

The likelihood is exact for a small survey. Otherwise it is the product over compact blocks of
sites, and a large survey gives a sample of them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._sites import Sites

from .blocks import compact_parts
from .covariances import covariance_matrix, for_core
from .likelihood import ISOTROPIC, model_at, parameter_bounds, parameters_of
from .matern import Matern, stretch_of
from .repeats import Merged

EXACT_WORK = 4e8  # p n^3 + gaps^3
BLOCK_SITES, BLOCK_GAPS = (24, 128), 500
SAMPLE_CELLS, SAMPLE_SITES = 80_000, (2000, 16_000)
PAIR_SUPPORT = 200  # cells of each variable that the sample should hold beside each other
RIDGE = 0.01  # rows' worth of independent variables, which keep a thin overlap from being exact
STEP = 1e-4
ROUNDS, STEPS_A_ROUND = 12, 40
SETTLED = 0.2  # a round's gain in log-likelihood
START = np.log([[0.3, 1e-300, 1e-2], [2.5, 1e300, 10]])  # beyond, the slopes are too flat


def choose_blocks(points: Array, measured: Mask) -> list[Integers]:
    (n, p), gaps = measured.shape, np.count_nonzero(~measured)
    if p * n**3 + int(gaps) ** 3 <= EXACT_WORK:
        return [np.arange(n)]
    size = int(np.clip(BLOCK_GAPS * n / max(1, gaps), *BLOCK_SITES))
    labels = compact_parts(points, -(-n // size))
    blocks = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    wanted = int(np.clip(SAMPLE_CELLS / p, *SAMPLE_SITES)) // size
    if len(blocks) <= wanted:
        return blocks
    cells = np.array([measured[rows].sum(axis=0) for rows in blocks])
    chosen = np.zeros(len(blocks), bool)
    chosen[np.linspace(0, len(blocks) - 1, wanted).astype(int)] = True
    for j, k in zip(*np.triu_indices(p), strict=True):  # a rare variable may have been missed
        support = np.minimum(cells[:, j], cells[:, k])
        if (lacking := PAIR_SUPPORT - support[chosen].sum()) > 0:
            richest = np.argsort(-support * ~chosen, kind="stable")[:wanted]
            gains = support[richest] * ~chosen[richest]
            chosen[richest[(np.cumsum(gains) - gains < lacking) & (gains > 0)]] = True
    return [rows for rows, use in zip(blocks, chosen, strict=True) if use]


@dataclass(frozen=True)
class Estimate:
    """Each source has a partial sill of 1, and the `parameters_of` its model."""

    unmixing: Array
    thetas: Array
    levels: Array
    free: Mask  # which of the parameters may move
    cost: float = math.inf
    converged: bool = False

    @property
    def models(self) -> list[Matern]:
        return list(map(model_at, self.thetas))


class GappedFitter:
    """Works on standardised variables. Without `turning`, a source can only change its scale."""

    def __init__(self, sites: Sites, samples: Merged, *, turning: bool = True) -> None:
        self.threads, self.turning = sites.runtime.threads, turning
        self.bounds, self.dimensions = parameter_bounds(sites), sites.space.dimensions
        blocks = choose_blocks(samples.points, np.isfinite(samples.values))
        rows = np.concatenate(blocks)
        self.n, self.starts = len(rows), np.r_[0, np.cumsum(list(map(len, blocks)))]
        self.points, self.values = samples.points[rows], samples.values[rows]
        self.errors = np.c_[samples.shares[rows], np.zeros(self.n)]

    def start(self, unmixing: Array, models: Sequence[Matern]) -> Estimate:
        """Anisotropy may move where these models have it, and a vertical one stays vertical."""
        count = self.bounds.shape[1]
        thetas = np.array([parameters_of(model, self.dimensions)[:count] for model in models])
        thetas[:, :ISOTROPIC] = np.clip(thetas[:, :ISOTROPIC], *START)
        thetas = np.clip(thetas, *self.bounds)
        sills = [m.variance / model_at(t).variance for m, t in zip(models, thetas, strict=True)]
        free = (thetas != 0) | (np.arange(count) < ISOTROPIC)
        return Estimate(unmixing / np.sqrt(sills)[:, None], thetas, np.zeros(len(thetas)), free)

    def _likelihood(
        self,
        unmixing: Array,
        levels: Array,
        models: Sequence[Matern],
        trials: Sequence[Matern],
        owners: Integers,
    ) -> list[Array]:
        d = self.points.shape[1]
        parts = core.gapped_likelihood(
            self.points,
            errors=self.errors,
            values=(self.values - levels)[..., None],
            unmixing=unmixing,
            models=[for_core(model, trial=True) for model in models],
            stretches=np.array([stretch_of(model, d) for model in models]),
            trials=[for_core(model, trial=True) for model in trials],
            trial_stretches=np.array([stretch_of(model, d) for model in trials]),
            owners=owners,
            sites=np.arange(self.n, dtype=np.uint32),
            starts=self.starts,
            threads=self.threads,
        )
        return [part.sum(axis=0) for part in parts]

    def best_levels(self, unmixing: Array, models: Sequence[Matern]) -> Array:
        """Under given models the slopes are linear in the levels, so p + 1 trials find them."""
        p, first = len(models), np.zeros(1, np.int64)
        here, *beside = (
            self._likelihood(unmixing, levels, models, models[:1], first)[2]
            for levels in np.eye(p + 1, p, -1)
        )
        return np.linalg.solve(np.transpose(beside - here), -here)

    def slopes(self, at: Estimate) -> tuple[float, Array, Array, Array]:
        """Return the cost, and its slopes in the unmixing, the free parameters and the levels."""
        W, (owners, which) = at.unmixing, np.nonzero(at.free)
        trials = list(map(model_at, at.thetas[owners] + STEP * np.eye(at.free.shape[1])[which]))
        found = self._likelihood(W, at.levels, at.models, trials, owners)
        cost, by_unmixing, by_level, by_trial = found
        ridge = RIDGE / (1 + np.exp(at.thetas[:, ISOTROPIC - 1]))  # over each source's variance
        cost += ridge @ np.sum(W**2, axis=1) / 2 - self.n * np.linalg.slogdet(W)[1]
        by_unmixing += ridge[:, None] * W - self.n * np.linalg.inv(W).T
        by_theta = np.zeros(at.free.shape)
        by_theta[at.free] = by_trial / STEP
        by_theta[:, ISOTROPIC - 1] -= ridge * (1 - ridge / RIDGE) * np.sum(W**2, axis=1) / 2
        return float(cost), by_unmixing, by_theta, by_level @ W

    def _curvatures(self, at: Estimate) -> tuple[Array, Array, Array, Array]:
        """Return rough curvatures in the leaks, parameters and levels, from a block without gaps.

        Last comes how fast each parameter raises the log of its source's kriging errors.
        """
        middle = (len(self.starts) - 1) // 2
        rows = np.arange(*self.starts[middle : middle + 2])
        points = self.points[rows[:: len(rows) // (2 * BLOCK_SITES[1]) + 1]]
        m = len(points)

        def matrix(theta: Array) -> Array:
            return covariance_matrix(model_at(theta), points, 1, trial=True) + 1e-9 * np.eye(m)

        K = np.array([matrix(theta) for theta in at.thetas])
        P = np.linalg.inv(K)
        by_theta, growth = np.zeros((2, *at.free.shape))
        for s, k in np.argwhere(at.free):
            change = (
                P[s] @ (matrix(at.thetas[s] + STEP * np.eye(at.free.shape[1])[k]) - K[s]) / STEP
            )
            growth[s, k] = np.trace(change) / (2 * m)
            by_theta[s, k] = np.sum(change * change.T) / 2 - 2 * m * growth[s, k] ** 2
        leaks = np.einsum("sij,tij->st", P, K) + m * np.eye(len(K))
        return leaks * self.n / m, by_theta * self.n / m, P.sum(axis=(1, 2)) * self.n / m, growth

    def _round(self, origin: Estimate) -> Estimate:
        """Run L-BFGS, in units in which the curvatures are about 1 and a model leaves its scale."""
        from scipy.optimize import minimize

        p, free, mixing = len(origin.thetas), origin.free, np.linalg.inv(origin.unmixing)
        moving = np.ones((p, p), bool) if self.turning else np.eye(p, dtype=bool)
        *curvatures, growth = self._curvatures(origin)

        def packed(leaks: Array, thetas: Array, levels: Array) -> Array:
            return np.r_[leaks[moving], thetas[free], levels]

        units = (np.maximum(packed(*curvatures), 0) + 1) ** -0.5

        def unpacked(x: Array) -> tuple[Estimate, Array]:
            leaks, steps = np.eye(p), np.zeros(free.shape)
            a, steps[free], shifts = np.split(x * units, [moving.sum(), len(x) - p])
            leaks[moving] += a
            scales = np.exp(np.sum(growth * steps, axis=1))[:, None]
            moved = replace(
                origin,
                unmixing=scales * leaks @ origin.unmixing,
                thetas=origin.thetas + steps,
                levels=origin.levels + mixing @ shifts,
            )
            return moved, scales

        def cost(x: Array) -> tuple[float, Array]:
            at, scales = unpacked(x)
            value, by_unmixing, by_theta, by_level = self.slopes(at)
            by_theta += growth * np.sum(by_unmixing * at.unmixing, axis=1)[:, None]
            by_leak = scales * by_unmixing @ origin.unmixing.T
            return value, units * packed(by_leak, by_theta, by_level @ mixing)

        # A round stays where its units hold.
        low, high = (
            packed(
                np.full((p, p), 0.5 * side),
                np.clip(end - origin.thetas, -2, 2),
                np.full(p, 3 * side),
            )
            for side, end in zip((-1, 1), self.bounds, strict=True)
        )
        found = minimize(
            cost,
            np.zeros(len(units)),
            jac=True,
            method="L-BFGS-B",
            bounds=np.c_[low / units, high / units],
            options={
                "maxiter": STEPS_A_ROUND,
                "maxcor": STEPS_A_ROUND,
                "gtol": 0.03,
                "ftol": 1e-12,
            },
        )
        return replace(unpacked(found.x)[0], cost=float(found.fun))

    def fit(self, estimate: Estimate, progress: Callable[[float], None]) -> Estimate:
        parameters = estimate.free.sum() + estimate.unmixing.size
        for count in range(ROUNDS):
            last, estimate = estimate, self._round(estimate)
            progress(1 - 0.5 ** (count + 1))
            if last.cost - estimate.cost < max(SETTLED, parameters / 100):
                return replace(estimate, converged=True)
        return estimate
