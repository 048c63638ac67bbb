"""The maximum-likelihood unmixing and models of variables with gaps.

The model is W (x - means) = z, with independent Matérn fields z. Let w_s be row s of W, and
K_s the covariance of source s at m sites. If all cells were measured, their precision would be

    Q = sum_s kron(inv(K_s), w_s w_s')

Split Q by the measured cells, o, and the gaps, g. Given the measured cells, the gaps are normal
with precision Q_gg and mean -inv(Q_gg) Q_go x_o, for centred x. Let z_s be source s with the gaps
at that mean. Integrating the gaps out gives the cost, minus the log-likelihood up to a constant:

    sum_s (log det K_s + z_s' inv(K_s) z_s) / 2  -  m log |det W|  +  log det Q_gg / 2

That takes p m^3 + gaps^3 operations, where the covariance of the measured cells would take
(p m - gaps)^3. By Fisher's identity, the gradient is the expectation over the gaps of that for
complete data. The core computes both, except for the term in det W.

The likelihood is exact for a small survey. Otherwise it is a composite likelihood, the product over
compact blocks of sites, and a large survey gives only a sample of its blocks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._points.survey import Survey

from .covariances import covariance_matrix, for_core
from .likelihood import N_ISOTROPIC, model_at, parameter_bounds, parameters_of
from .matern import Matern, stretch_of
from .neighbors import compact_parts, snapped
from .repeats import DistinctSites
from .scoring import NUGGET

MAX_EXACT_WORK = 4e8  # p n^3 + gaps^3
BLOCK_SITES, BLOCK_GAPS = (24, 128), 500
SAMPLE_CELLS, SAMPLE_SITES = 80_000, (2000, 16_000)
PAIR_SUPPORT = 200  # cells of each variable that the sample should hold beside each other
RIDGE = 0.01  # rows' worth of independent variables, which keep a thin overlap from being exact
DIFFERENCE_STEP = 1e-4
ROUND_STEPS = (*range(5, 40, 2), 40, 40)  # at first the curvatures change quickly
# No matrix of whole numbers has the eigenvalue 1 / 0.45, so no corner of these bounds is singular.
MAX_RELATIVE_STEP = 0.45
MIN_STEP_GAIN, MIN_STEP_GAIN_PER_PARAMETER = 0.005, 0.00025  # in log-likelihood
START_BOUNDS = np.log([[0.3, 1e-300, 1e-2], [2.5, 1e300, 10]])  # beyond, the gradient vanishes


def _block_size(measured: Mask) -> int:
    """Return how many sites a block holds: the more gaps a site has, the fewer."""
    gaps = int(np.count_nonzero(~measured))
    return int(np.clip(BLOCK_GAPS * len(measured) / max(1, gaps), *BLOCK_SITES))


def compact_blocks(points: Array, measured: Mask) -> list[Integers]:
    """Return the rows of each block. A small survey is one block."""
    (n, p), gaps = measured.shape, np.count_nonzero(~measured)
    order = np.lexsort((points := snapped(points)).T)
    if p * n**3 + int(gaps) ** 3 <= MAX_EXACT_WORK:
        return [order]
    labels = compact_parts(points[order], -(-n // _block_size(measured)))
    return np.split(order[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])


def choose_blocks(points: Array, measured: Mask) -> list[Integers]:
    """Return the blocks that enter the likelihood.

    If they are too many, an even sample is taken, and topped up until each pair of variables has
    enough cells in common blocks.
    """
    blocks, p = compact_blocks(points, measured), measured.shape[1]
    n_blocks = int(np.clip(SAMPLE_CELLS / p, *SAMPLE_SITES)) // _block_size(measured)
    if len(blocks) <= n_blocks:
        return blocks
    cells = np.array([measured[rows].sum(axis=0) for rows in blocks])
    chosen = np.zeros(len(blocks), bool)
    chosen[np.linspace(0, len(blocks) - 1, n_blocks).astype(int)] = True
    for j, k in zip(*np.triu_indices(p), strict=True):  # a rare variable may have been missed
        support = np.minimum(cells[:, j], cells[:, k])
        if (lacking := PAIR_SUPPORT - support[chosen].sum()) > 0:
            richest = np.argsort(-support * ~chosen, kind="stable")[:n_blocks]
            gains = support[richest] * ~chosen[richest]
            chosen[richest[(np.cumsum(gains) - gains < lacking) & (gains > 0)]] = True
    return [rows for rows, use in zip(blocks, chosen, strict=True) if use]


@dataclass(frozen=True)
class GappedEstimate:
    """A point of the search: the unmixing, the sources' models and the variables' means.

    Each source has a partial sill of 1, since the unmixing carries the scale. Its model is a row of
    `thetas`, as `likelihood.model_at` reads it.
    """

    unmixing: Array
    thetas: Array
    means: Array
    free: Mask  # which of the parameters may move
    cost: float = math.inf
    converged: bool = False

    @property
    def models(self) -> list[Matern]:
        return list(map(model_at, self.thetas))


@dataclass(frozen=True)
class Gradient:
    """The cost at a `GappedEstimate`, and its derivatives in the attributes of the same names."""

    cost: float
    unmixing: Array  # (p, p)
    thetas: Array  # (p, parameters), and 0 for those that are not free
    means: Array  # (p,)


@dataclass(frozen=True)
class _BlockSums:
    """What the core computes, summed over the blocks. It leaves out det(W) and the ridge."""

    cost: float
    by_unmixing: Array  # (p, p), the derivative in W
    by_source_mean: Array  # (p,), the derivative in W @ means
    by_trial: Array  # the first-order change of the cost if each trial replaces its source's model


@dataclass(frozen=True)
class _Curvatures:
    """The diagonal of the Fisher information of complete data, which preconditions the search.

    With m sites, K_s the covariance of source s, P_s its inverse, and dK its derivative in one
    parameter, the entries are as below. The first three are then scaled from m sites to all.
    """

    relative: Array  # in E[s, t], where W becomes (I + E) W: tr(P_s K_t), plus m if s = t
    thetas: Array  # with the source's scale profiled out: tr((P dK)^2) / 2 - 2 m growth^2
    source_means: Array  # 1' P 1
    growth: Array  # tr(P dK) / (2 m), the derivative of the mean log kriging standard deviation


class GappedLikelihood:
    """The likelihood of standardised variables with gaps, and the search for its maximum.

    Unless `rotate` is set, the rows of the unmixing can only change their scale.
    """

    def __init__(self, survey: Survey, *, rotate: bool = True) -> None:
        sites, samples = survey.layout, DistinctSites.of(survey.layout.points, survey.values)
        self.threads, self.rotate = sites.runtime.threads, rotate
        self.bounds, self.dimensions = parameter_bounds(sites), sites.space.dimensions
        blocks = choose_blocks(samples.points, np.isfinite(samples.values))
        rows = np.concatenate(blocks)
        self.n, self.starts = len(rows), np.r_[0, np.cumsum(list(map(len, blocks)))]
        self.points, self.values = samples.points[rows], samples.values[rows]
        # For the core: each site's share of the nugget, and that none counts as a twin.
        self.errors = np.c_[samples.nugget_shares[rows], np.zeros(self.n)]

    def start(self, unmixing: Array, models: Sequence[Matern]) -> GappedEstimate:
        """Return the estimate to search from, given a rough unmixing and its sources' models.

        Anisotropy may move where these models have it, and a vertical one stays vertical.
        """
        count = self.bounds.shape[1]
        thetas = np.array([parameters_of(model, self.dimensions)[:count] for model in models])
        thetas[:, :N_ISOTROPIC] = np.clip(thetas[:, :N_ISOTROPIC], *START_BOUNDS)
        thetas = np.clip(thetas, *self.bounds)
        sills = [m.variance / model_at(t).variance for m, t in zip(models, thetas, strict=True)]
        free = (thetas != 0) | (np.arange(count) < N_ISOTROPIC)
        return GappedEstimate(
            unmixing / np.sqrt(sills)[:, None], thetas, np.zeros(len(thetas)), free
        )

    def _block_sums(
        self,
        unmixing: Array,
        means: Array,
        models: Sequence[Matern],
        trials: Sequence[Matern],
        owners: Integers,
    ) -> _BlockSums:
        """Evaluate the blocks. Trial i is a slightly changed model of source `owners[i]`."""
        d = self.points.shape[1]
        parts = core.gapped_likelihood(
            self.points,
            errors=self.errors,
            values=(self.values - means)[..., None],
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
        return _BlockSums(*(part.sum(axis=0) for part in parts))

    def best_means(self, unmixing: Array, models: Sequence[Matern]) -> Array:
        """Return the variables' generalised least-squares means under the given models.

        The gradient is linear in the means, so its values at 0 and at the p unit vectors give its
        root.
        """
        p, first = len(models), np.zeros(1, np.int64)
        at_zero, *at_units = (
            self._block_sums(unmixing, means, models, models[:1], first).by_source_mean
            for means in np.eye(p + 1, p, -1)
        )
        return np.linalg.solve(np.transpose(at_units - at_zero), -at_zero)

    def gradient(self, at: GappedEstimate) -> Gradient:
        """Return the cost and its gradient. The models' parameters take forward differences.

        The cost includes a ridge penalty, RIDGE / 2 * sum_s |w_s|^2 / variance_s.
        """
        W, (owners, which) = at.unmixing, np.nonzero(at.free)
        steps = DIFFERENCE_STEP * np.eye(at.free.shape[1])[which]
        trials = [model_at(theta) for theta in at.thetas[owners] + steps]
        sums = self._block_sums(W, at.means, at.models, trials, owners)
        ridge = RIDGE / (1 + np.exp(at.thetas[:, NUGGET]))  # over each source's variance
        squares = np.sum(W**2, axis=1)
        cost = sums.cost + (ridge @ squares / 2 - self.n * np.linalg.slogdet(W)[1])
        by_unmixing = sums.by_unmixing + (ridge[:, None] * W - self.n * np.linalg.inv(W).T)
        by_theta = np.zeros(at.free.shape)
        by_theta[at.free] = sums.by_trial / DIFFERENCE_STEP
        by_theta[:, NUGGET] -= ridge * (1 - ridge / RIDGE) * squares / 2
        return Gradient(float(cost), by_unmixing, by_theta, sums.by_source_mean @ W)

    def _curvatures(self, at: GappedEstimate) -> _Curvatures:
        """Return rough curvatures, from the sites of one block as if they had no gaps."""
        middle = (len(self.starts) - 1) // 2
        rows = np.arange(*self.starts[middle : middle + 2])
        points = self.points[rows[:: len(rows) // (2 * BLOCK_SITES[1]) + 1]]
        m = len(points)

        def matrix(theta: Array) -> Array:
            return covariance_matrix(model_at(theta), points, 1, trial=True) + 1e-9 * np.eye(m)

        K = np.array([matrix(theta) for theta in at.thetas])
        P = np.linalg.inv(K)
        by_theta, growth = np.zeros((2, *at.free.shape))
        steps = DIFFERENCE_STEP * np.eye(at.free.shape[1])
        for s, k in np.argwhere(at.free):
            change = P[s] @ (matrix(at.thetas[s] + steps[k]) - K[s]) / DIFFERENCE_STEP
            growth[s, k] = np.trace(change) / (2 * m)
            by_theta[s, k] = np.sum(change * change.T) / 2 - 2 * m * growth[s, k] ** 2
        relative = np.einsum("sij,tij->st", P, K) + m * np.eye(len(K))
        return _Curvatures(
            relative=relative * self.n / m,
            thetas=by_theta * self.n / m,
            source_means=P.sum(axis=(1, 2)) * self.n / m,
            growth=growth,
        )

    def _round(self, origin: GappedEstimate, n_steps: int) -> GappedEstimate:
        """Run L-BFGS-B for a limited number of steps, in coordinates that suit the origin.

        They are the relative change E of the unmixing, the steps in the free parameters, and the
        shifts of the sources' means, each scaled to a curvature of about 1. A step in a parameter
        also rescales its source by exp(growth * step). That keeps the size of the standardised
        innovations, and so removes the strong coupling between a model and its source's scale.
        """
        from scipy.optimize import minimize

        p, free, mixing = len(origin.thetas), origin.free, np.linalg.inv(origin.unmixing)
        moving = np.ones((p, p), bool) if self.rotate else np.eye(p, dtype=bool)
        curvatures = self._curvatures(origin)
        growth = curvatures.growth

        def packed(relative: Array, thetas: Array, means: Array) -> Array:
            return np.r_[relative[moving], thetas[free], means]

        diagonal = packed(curvatures.relative, curvatures.thetas, curvatures.source_means)
        units = (np.maximum(diagonal, 0) + 1) ** -0.5

        def unpacked(x: Array) -> tuple[GappedEstimate, Array]:
            relative, steps = np.eye(p), np.zeros(free.shape)
            entries, steps[free], shifts = np.split(x * units, [moving.sum(), len(x) - p])
            relative[moving] += entries
            scales = np.exp(np.sum(growth * steps, axis=1))[:, None]
            moved = replace(
                origin,
                unmixing=scales * relative @ origin.unmixing,
                thetas=origin.thetas + steps,
                means=origin.means + mixing @ shifts,
            )
            return moved, scales

        def cost(x: Array) -> tuple[float, Array]:
            at, scales = unpacked(x)
            gradient = self.gradient(at)
            # The chain rule, back through `unpacked`.
            by_log_scale = np.sum(gradient.unmixing * at.unmixing, axis=1)[:, None]
            by_theta = gradient.thetas + growth * by_log_scale
            by_relative = scales * gradient.unmixing @ origin.unmixing.T
            return gradient.cost, units * packed(by_relative, by_theta, gradient.means @ mixing)

        # A round stays near its origin, where the curvatures hold.
        low, high = (
            packed(
                np.full((p, p), MAX_RELATIVE_STEP * side),
                np.clip(end - origin.thetas, -2, 2),
                np.full(p, 3 * side),
            )
            for side, end in zip((-1, 1), self.bounds, strict=True)
        )
        optimum = minimize(
            cost,
            np.zeros(len(units)),
            jac=True,
            method="L-BFGS-B",
            bounds=np.c_[low / units, high / units],
            options={"maxiter": n_steps, "maxcor": n_steps, "gtol": 0.03, "ftol": 1e-12},
        )
        return replace(unpacked(optimum.x)[0], cost=float(optimum.fun))

    def fit(self, estimate: GappedEstimate, progress: Callable[[float], None]) -> GappedEstimate:
        """Run rounds, each with fresh curvatures, until one gains next to nothing."""
        parameters = estimate.free.sum() + estimate.unmixing.size
        min_gain = max(MIN_STEP_GAIN, MIN_STEP_GAIN_PER_PARAMETER * parameters)
        for count, n_steps in enumerate(ROUND_STEPS):
            last, estimate = estimate, self._round(estimate, n_steps)
            progress(1 - 0.75 ** (count + 1))
            if last.cost - estimate.cost < min_gain * n_steps:
                return replace(estimate, converged=True)
        return estimate
