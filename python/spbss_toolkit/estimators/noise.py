"""How many sources are more than white noise."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import one_of, probability, whole_number
from spbss_ext._base.pickling import PublicClass, public
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import (
    ALPHA,
    N_BOOT,
    Array,
    Data,
    Integers,
    Metric,
    NanPolicy,
    RandomState,
    TransformName,
)
from spbss_ext._diagonalize import (
    Stopping,
    diagonalize,
    diagonals_of,
    leading_subspace,
    rotate,
    subspace_size,
)
from spbss_ext._kernels import Kernels, is_auto, parse_kernels
from spbss_ext._pipeline import Problem, solve
from spbss_ext._result import SBSSResult
from spbss_ext._sample import Sample, SumRequest
from spbss_ext._sbss import Settings, stationary_problem
from spbss_ext._scatter import scale_sums
from spbss_ext._survey import Survey
from spbss_ext._whitening import square_roots

from ..fields.repeats import point_out_copies
from .noise_kernels import overlapping, unsuitable

METHODS = ("asymptotic", "permute", "parametric")
BATCH_ENTRIES, BATCH_COLUMNS = 2**23, 128  # bound the replicates that share one search


@dataclass(frozen=True, repr=False, eq=False)
class NoiseTest(metaclass=PublicClass):
    """What `noise_test` returns: a test that all sources after the first few are white noise.

    Attributes:
        statistic: n / 2 times the summed squares of those sources' matrices.
        df: the degrees of freedom of its chi-square limit.
        pvalue: a small one says that there are more signals.
        n_signals: how many sources were allowed to be spatially correlated.
        method: how `pvalue` was found.
        fit: the `SBSSResult` that was tested, from normalized matrices.
    """

    statistic: float
    df: int
    pvalue: float
    n_signals: int
    method: str
    fit: SBSSResult

    def __repr__(self) -> str:
        return (
            f"NoiseTest(n_signals={self.n_signals}, statistic={self.statistic:.6g}, df={self.df}, "
            f"pvalue={self.pvalue:.3g}, method={self.method!r})"
        )


def statistic(diagonalized: Array, n: int, n_signals: int) -> float:
    order = np.argsort(-np.sum(diagonals_of(diagonalized) ** 2, axis=0), kind="stable")[n_signals:]
    return n / 2 * float(np.sum(diagonalized[:, order][:, :, order] ** 2))


def _degrees_of_freedom(pair_counts: Integers, n_noise: int) -> int:
    return int(np.count_nonzero(pair_counts)) * n_noise * (n_noise + 1) // 2


@dataclass(frozen=True)
class Bootstrap:
    """Refits of data sets whose noise is redrawn."""

    survey: Survey
    method: str
    n_boot: int
    random_state: RandomState

    @classmethod
    def of(
        cls, survey: Survey, method: str, *, n_boot: int, random_state: RandomState
    ) -> "Bootstrap | None":
        """Return None for the asymptotic method."""
        one_of("method", method, METHODS)
        count = whole_number("n_boot", n_boot, 1)
        return None if method == "asymptotic" else cls(survey, method, count, random_state)

    def statistics(self, fit: SBSSResult, q: int) -> Array:
        """The data sets of a batch lie side by side, and share one search."""
        survey = replace(self.survey, runtime=Runtime(self.survey.runtime.threads))
        sources = survey.gather(fit.sources)
        n, r = sources.shape
        kernels = fit.kernels
        width = -(-r // 4) * 4
        size = max(1, min(BATCH_ENTRIES // (n * width), BATCH_COLUMNS // width))
        seeds = np.random.default_rng(self.random_state).integers(2**63, size=self.n_boot)

        def redraw(seed: int, out: Array) -> Array:
            rng = np.random.default_rng(seed)
            if self.method == "permute":
                noise = rng.permuted(sources[:, q:], axis=0)
            else:
                noise = rng.standard_normal((n, r - q))
            data = np.hstack([sources[:, :q], noise - noise.mean(axis=0)])
            out[:, :r] = data
            return square_roots(core.moments(data, np.zeros(r), None, 1)[1] / n)[0]

        def refit(W: Array, matrices: Array) -> float:
            found = diagonalize(W @ matrices[:, :r, :r] @ W, Stopping(1e-7), Runtime(1))
            return statistic(found.diagonalized, n, q)

        values: list[float] = []
        with (
            ThreadPoolExecutor(survey.runtime.threads) as pool,
            self.survey.runtime.stage("bootstrap") as progress,
        ):
            for begin in range(0, self.n_boot, size):
                batch = seeds[begin : begin + size]
                wide = np.zeros((n, len(batch) * width))
                roots = list(pool.map(redraw, batch, np.hsplit(wide, len(batch))))
                rows = SumRequest(np.zeros(wide.shape[1]), n_sets=len(batch))
                sums = survey.with_values(wide).pair_sums(kernels, rows)
                matrices = scale_sums(sums, kernels, "normalized", np.zeros((1, 1)), survey)
                values += pool.map(refit, roots, matrices.swapaxes(0, 1))
                progress(len(values) / self.n_boot)
        return np.array(values)


class Tester:
    """One fit, tested for any number of signals."""

    def __init__(
        self, sample: Sample, kernels: Kernels, bootstrap: Bootstrap | None = None
    ) -> None:
        self.bootstrap = bootstrap
        self.fit = solve(sample, _testable(sample, kernels), Stopping(), by_squares=True)

    def test(self, n_signals: int) -> NoiseTest:
        from scipy.special import chdtrc

        fit, r = self.fit, len(self.fit.unmixing)
        q = whole_number("n_signals", n_signals, 0, r - 1)
        value = statistic(fit.diagonalized, fit.n_samples, q)
        df = _degrees_of_freedom(fit.pair_counts, r - q)
        if self.bootstrap is None:
            return NoiseTest(value, df, float(chdtrc(df, value)), q, "asymptotic", fit)
        redrawn = self.bootstrap.statistics(fit, q)
        pvalue = (1 + np.sum(redrawn >= value)) / (len(redrawn) + 1)
        return NoiseTest(value, df, float(pvalue), q, self.bootstrap.method, fit)

    def count(self, alpha: float = ALPHA) -> int:
        r = len(self.fit.unmixing)
        return next((q for q in range(r) if self.test(q).pvalue > alpha), r)


def count_leading(sample: Sample, kernels: Kernels, most: int) -> int:
    """Count up to `most` signals by the asymptotic test, without turning noise against noise."""
    from scipy.special import chdtrc

    problem = _testable(sample, kernels)
    matrices, r = problem.local.matrices, len(problem.white.forward)
    size = subspace_size(most, r)
    if len(matrices) == 1:
        values, axes = np.linalg.eigh(matrices[0])
        leading = axes.T[np.argsort(-np.abs(values))]
    else:
        rows = (
            np.eye(r)
            if size == r
            else leading_subspace(matrices, size, sample.runtime, smallest=False)
        )
        leading = diagonalize(rotate(rows, matrices), Stopping(), sample.runtime).rotation @ rows
    for q, row in enumerate(leading[:most]):
        df = _degrees_of_freedom(problem.local.pair_counts, r - q)
        if chdtrc(df, sample.n / 2 * np.sum(matrices**2)) > ALPHA:
            return q
        matrices = rotate(np.eye(r) - np.outer(row, row), matrices)
    return most


def _testable(sample: Sample, kernels: Kernels) -> Problem:
    _refuse(None if is_auto(kernels) else unsuitable(parse_kernels(kernels)))
    problem = stationary_problem(sample, Settings(kernels, "normalized"))
    _refuse(overlapping(sample, problem.kernels, problem.local.pair_counts))
    return problem


def _refuse(reason: str | None) -> None:
    if reason:
        raise ValueError(f"the test needs disjoint rings, as from rings([0, 1, 2]): {reason}")


def _tester(
    survey: Survey, kernels: Kernels, method: str, *, n_boot: int, random_state: RandomState
) -> Tester:
    bootstrap = Bootstrap.of(survey, method, n_boot=n_boot, random_state=random_state)
    point_out_copies(survey, "the test will take noise for signal, so drop them")
    return Tester(survey, kernels, bootstrap)


@public()
def noise_test(
    coords: Data,
    X: Data,
    kernels: Kernels,
    n_signals: int,
    *,
    method: str = "asymptotic",
    n_boot: int = N_BOOT,
    random_state: RandomState = None,
    pca: int | None = None,
    metric: Metric = "euclidean",
    time: Data = None,
    groups: Data = None,
    transform: TransformName = None,
    nan_policy: NanPolicy = "raise",
    n_threads: int | None = None,
    progress: bool = False,
) -> NoiseTest:
    """Test that at most `n_signals` sources are spatially correlated, and the rest white noise.

    Args:
        coords, X: as for `jd_sbss`.
        kernels: rings that share no pair, such as ``"rings:0,25,50"``, or ``"auto"``.
        n_signals: from 0 to one less than the number of variables.
        method: ``"asymptotic"`` takes the p-value from the chi-square limit. ``"permute"`` and
            ``"parametric"`` take it from refits with the noise shuffled, or drawn from N(0, 1).
        n_boot: how many such refits.
        random_state: their seed, or a NumPy generator.
        pca, metric, time, groups, transform, nan_policy, n_threads, progress: as for `jd_sbss`.

    Returns:
        A `NoiseTest`.

    Example:
        >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
        >>> fields = [sb.Matern(2, 1), sb.Matern(1, 1, partial_sill=0, nugget=1)]
        >>> X = sb.simulate(coords, fields, mixing=[[1, 2], [3, 1]], random_state=0)
        >>> [sb.noise_test(coords, X, "rings:0,1,2", q).pvalue < 0.01 for q in (0, 1)]
        [True, False]
    """
    survey = Survey.of(
        coords,
        X,
        metric=metric,
        time=time,
        groups=groups,
        transform=transform,
        pca=pca,
        nan_policy=nan_policy,
        n_threads=n_threads,
        progress=progress,
    )
    whole_number("n_signals", n_signals, 0, survey.values.shape[1] - 1)
    return _tester(survey, kernels, method, n_boot=n_boot, random_state=random_state).test(
        n_signals
    )


@public()
def estimate_n_signals(
    coords: Data,
    X: Data,
    kernels: Kernels = "auto",
    *,
    alpha: float = ALPHA,
    method: str = "asymptotic",
    n_boot: int = N_BOOT,
    random_state: RandomState = None,
    pca: int | None = None,
    metric: Metric = "euclidean",
    time: Data = None,
    groups: Data = None,
    transform: TransformName = None,
    nan_policy: NanPolicy = "raise",
    n_threads: int | None = None,
    progress: bool = False,
) -> int:
    """Count the sources that are more than white noise.

    Args:
        coords, X, kernels, method, n_boot, random_state: as for `noise_test`.
        alpha: the level of each test.
        pca, metric, time, groups, transform, nan_policy, n_threads, progress: as for `jd_sbss`.

    Returns:
        The least number of signals that `noise_test` does not reject.

    Example:
        >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
        >>> fields = [sb.Matern(2, 1), sb.Matern(1, 1, partial_sill=0, nugget=1)]
        >>> X = sb.simulate(coords, fields, mixing=[[1, 2], [3, 1]], random_state=0)
        >>> sb.estimate_n_signals(coords, X, "rings:0,1,2", alpha=0.01)
        1
    """
    level = probability("alpha", alpha)
    survey = Survey.of(
        coords,
        X,
        metric=metric,
        time=time,
        groups=groups,
        transform=transform,
        pca=pca,
        nan_policy=nan_policy,
        n_threads=n_threads,
        progress=progress,
    )
    return _tester(survey, kernels, method, n_boot=n_boot, random_state=random_state).count(level)
