"""The test for white noise, which tells how many sources are spatially correlated.

It is that of Muehlmann, Bachoc, Nordhausen and Yi (arXiv:2011.01711). If all but q of the r sources
are white noise, the last r - q rows and columns of each diagonalised matrix hold only sampling
error. With k disjoint rings and normalized matrices,

    statistic = n / 2 * (the sum of the squares in those k blocks)

tends to a chi-square distribution with k (r - q) (r - q + 1) / 2 degrees of freedom.
"""

from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import one_of, probability, whole_number
from spbss_ext._base.pickling import PublicClass, public
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Data, Integers, Metric, NanPolicy, TransformName
from spbss_ext._input.options import Options
from spbss_ext._kernels import Kernels, is_auto, parse_kernels
from spbss_ext._points.artefacts import screen
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult
from spbss_ext._sample import Sample, SumRequest
from spbss_ext._sbss import stationary_problem
from spbss_ext._steps.diagonalize import (
    diagonalize,
    diagonals_of,
    leading_subspace,
    rotate,
    subspace_size,
)
from spbss_ext._steps.pipeline import Problem, solve
from spbss_ext._steps.scatter import scale_sums
from spbss_ext._steps.whitening import square_roots

from ..fields.repeats import point_out_copies
from ..threads import in_threads
from ..types import ALPHA, N_BOOT, RandomState
from .white_noise_kernels import why_overlapping, why_unsuitable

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


def _statistic(diagonalized: Array, n: int, n_signals: int) -> float:
    """Return the test statistic, taking as noise the sources with the smallest diagonals."""
    noise = np.argsort(-np.sum(diagonals_of(diagonalized) ** 2, axis=0), kind="stable")[n_signals:]
    return n / 2 * float(np.sum(diagonalized[:, noise][:, :, noise] ** 2))


def _degrees_of_freedom(pair_counts: Integers, n_noise: int) -> int:
    """Count the distinct entries of the noise blocks. A kernel without pairs adds none."""
    return int(np.count_nonzero(pair_counts)) * n_noise * (n_noise + 1) // 2


@dataclass(frozen=True)
class Bootstrap:
    """A bootstrap estimates the statistic's distribution under the null hypothesis.

    Each replicate keeps the signals and draws the noise anew, by permuting each noise source over
    the sites ("permute") or from N(0, 1) ("parametric"). It is then separated afresh.
    """

    survey: Survey
    method: str
    n_boot: int
    random_state: RandomState

    @classmethod
    def of(
        cls, survey: Survey, method: str, *, n_boot: int, random_state: RandomState
    ) -> "Bootstrap | None":
        """Check the options. Return None for the asymptotic method, which needs no replicates."""
        one_of("method", method, METHODS)
        count = whole_number("n_boot", n_boot, 1)
        return None if method == "asymptotic" else cls(survey, method, count, random_state)

    def statistics(self, fit: SBSSResult, q: int) -> Array:
        """Return the statistic of each replicate, under the hypothesis of q signals.

        The replicates of a batch lie side by side as columns, so that they share one search for
        pairs. Each has its own seed, so the result depends on neither the batches nor the threads.
        """
        threads = self.survey.runtime.threads
        survey = replace(self.survey, runtime=Runtime(threads))
        sources = survey.gather(fit.sources)
        n, r = sources.shape
        kernels = fit.kernels
        padded_width = -(-r // 4) * 4
        batch_size = max(1, min(BATCH_ENTRIES // (n * padded_width), BATCH_COLUMNS // padded_width))
        seeds = np.random.default_rng(self.random_state).integers(2**63, size=self.n_boot)

        def redraw(seed: int, out: Array) -> Array:
            """Write one replicate into `out`, and return the matrix that whitens it."""
            rng = np.random.default_rng(seed)
            if self.method == "permute":
                noise = rng.permuted(sources[:, q:], axis=0)
            else:
                noise = rng.standard_normal((n, r - q))
            data = np.hstack([sources[:, :q], noise - noise.mean(axis=0)])
            out[:, :r] = data
            return square_roots(core.moments(data, np.zeros(r), None, 1)[1] / n)[0]

        def refit(W: Array, matrices: Array) -> float:
            """Whiten and diagonalise one replicate's matrices, and return its statistic."""
            solution = diagonalize(W @ matrices[:, :r, :r] @ W, Options(tol=1e-7), Runtime(1))
            return _statistic(solution.diagonalized, n, q)

        statistics: list[float] = []
        with self.survey.runtime.stage("bootstrap") as progress:
            for begin in range(0, self.n_boot, batch_size):
                batch = seeds[begin : begin + batch_size]
                side_by_side = np.zeros((n, len(batch) * padded_width))
                pairs = list(zip(batch, np.hsplit(side_by_side, len(batch)), strict=True))
                whitenings = list(in_threads(lambda pair: redraw(*pair), pairs, threads))
                request = SumRequest(np.zeros(side_by_side.shape[1]), n_sets=len(batch))
                sums = survey.with_values(side_by_side).pair_sums(kernels, request)
                matrices = scale_sums(sums, kernels, "normalized", np.zeros((1, 1)), survey)
                replicates = list(zip(whitenings, matrices.swapaxes(0, 1), strict=True))
                statistics += in_threads(lambda pair: refit(*pair), replicates, threads)
                progress(len(statistics) / self.n_boot)
        return np.array(statistics)


class NoiseTester:
    """This class separates a sample once, and can then test it for any number of signals."""

    def __init__(
        self, sample: Sample, kernels: Kernels, bootstrap: Bootstrap | None = None
    ) -> None:
        self.bootstrap = bootstrap
        problem = _testable_problem(sample, kernels)
        self.fit = solve(sample, problem, order_by="pseudo-eigenvalue")

    def test(self, n_signals: int) -> NoiseTest:
        """Test the hypothesis that there are at most `n_signals` signals."""
        from scipy.special import chdtrc

        fit, r = self.fit, len(self.fit.unmixing)
        q = whole_number("n_signals", n_signals, 0, r - 1)
        value = _statistic(fit.diagonalized, fit.n_samples, q)
        df = _degrees_of_freedom(fit.pair_counts, r - q)
        if self.bootstrap is None:
            return NoiseTest(value, df, float(chdtrc(df, value)), q, "asymptotic", fit)
        replicates = self.bootstrap.statistics(fit, q)
        pvalue = (1 + np.sum(replicates >= value)) / (len(replicates) + 1)
        return NoiseTest(value, df, float(pvalue), q, self.bootstrap.method, fit)

    def count(self, alpha: float = ALPHA) -> int:
        """Return the smallest number of signals that is not rejected at the level `alpha`."""
        r = len(self.fit.unmixing)
        return next((q for q in range(r) if self.test(q).pvalue > alpha), r)


def count_leading_signals(sample: Sample, kernels: Kernels, max_signals: int) -> int:
    """Count up to `max_signals` signals by the asymptotic test, without a full separation.

    The statistic does not change when noise sources are rotated among themselves, which is the slow
    part of a fit with many variables. So only the leading directions are found, and they are
    projected out of the matrices one at a time until what remains passes as noise.
    """
    from scipy.special import chdtrc

    problem = _testable_problem(sample, kernels)
    matrices, r = problem.local.matrices, len(problem.white.forward)
    size = subspace_size(max_signals, r)
    if len(matrices) == 1:
        values, axes = np.linalg.eigh(matrices[0])
        leading = axes.T[np.argsort(-np.abs(values))]
    else:
        rows = (
            np.eye(r)
            if size == r
            else leading_subspace(matrices, size, sample.runtime, smallest=False)
        )
        leading = diagonalize(rotate(rows, matrices), Options(), sample.runtime).rotation @ rows
    for q, row in enumerate(leading[:max_signals]):
        df = _degrees_of_freedom(problem.local.pair_counts, r - q)
        if chdtrc(df, sample.n / 2 * np.sum(matrices**2)) > ALPHA:
            return q
        matrices = rotate(np.eye(r) - np.outer(row, row), matrices)
    return max_signals


def _testable_problem(sample: Sample, kernels: Kernels) -> Problem:
    """Whiten the sample and sum its normalized matrices, if the kernels suit the test."""
    _refuse_kernels(None if is_auto(kernels) else why_unsuitable(parse_kernels(kernels)))
    problem = stationary_problem(sample, Options(kernels, "normalized"))
    _refuse_kernels(why_overlapping(sample, problem.kernels, problem.local.pair_counts))
    return problem


def _refuse_kernels(reason: str | None) -> None:
    if reason:
        raise ValueError(f"the test needs disjoint rings, as from rings([0, 1, 2]): {reason}")


def _prepare_tester(
    survey: Survey, kernels: Kernels, method: str, *, n_boot: int, random_state: RandomState
) -> NoiseTester:
    """Check the options, warn of repeated rows, and make the fit that is to be tested."""
    bootstrap = Bootstrap.of(survey, method, n_boot=n_boot, random_state=random_state)
    screen(survey)
    point_out_copies(survey, "the test will take noise for signal, so drop them")
    return NoiseTester(survey, kernels, bootstrap)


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
    survey = Survey.of(coords, X, Options.among(locals()), time, groups)
    whole_number("n_signals", n_signals, 0, survey.values.shape[1] - 1)
    return _prepare_tester(survey, kernels, method, n_boot=n_boot, random_state=random_state).test(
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
    significance = probability("alpha", alpha)
    survey = Survey.of(coords, X, Options.among(locals()), time, groups)
    return _prepare_tester(survey, kernels, method, n_boot=n_boot, random_state=random_state).count(
        significance
    )
