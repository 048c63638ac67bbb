"""The option `refine`: from a sample to its refined separation.

Outlying rows are set aside, and the paper's estimate of the rest is the start of a search. If that
finds more wrong rows, they are set aside too, and the rest is taken to be Gaussian. The stages of
that search are in `search`, and `pyramid` runs them from coarse to fine.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spbss_ext._base.checks import whole_number
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._base.warnings import ConvergenceWarning, DataWarning, is_silenced, warn
from spbss_ext._input.options import Options
from spbss_ext._kernels import is_auto
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult
from spbss_ext._sample import Sample
from spbss_ext._sbss import stationary_problem
from spbss_ext._steps.diagonalize import diagonalize, subspace_size
from spbss_ext._steps.pipeline import Problem, Unmixing, build_result
from spbss_ext._steps.scatter import check_kernel_count

from ..fields.repeats import first_copies
from ..grid.streaming import Piecewise
from .filters import ordering_of
from .level_fit import Frame
from .levels import Level, Pyramid
from .linearity import warn_if_logarithmic
from .outlier_search import can_adapt, find_outliers
from .pieces import pyramid_of_pieces
from .pyramid import Outcome, refine_levels

MAX_COMPONENTS = 256  # a round holds p matrices of p x p


def _check_count(r: int) -> None:
    if r > MAX_COMPONENTS:
        raise ValueError(
            f"refine=True takes at most {MAX_COMPONENTS} components, and this needs {r} or more; "
            f"ask for n_components={MAX_COMPONENTS * 2 // 3} or fewer"
        )


def _check_refinable(rows: Array, n_components: int | None) -> None:
    """Refuse too many components before the work, if a few rows already show that many."""
    p = rows.shape[1]
    count = p if n_components is None else whole_number("n_components", n_components, 1, p)
    if p > MAX_COMPONENTS:
        few = rows[:: len(rows) // (4 * MAX_COMPONENTS) + 1, : 4 * MAX_COMPONENTS]
        few = (few - few.mean(axis=0)) / (few.std(axis=0) + 1e-6 * np.abs(few).max(axis=0) + 1e-300)
        rank = int(np.linalg.matrix_rank(few, 1e-3 * np.sqrt(len(few))))
        _check_count(subspace_size(min(count, rank), rank) if rank else 0)


def _resolved(sample: Sample, options: Options) -> Options:
    """Check the options before the work, and fix the kernels before any row is set aside."""
    check_kernel_count(options.kernels, sample.preview.shape[1])
    if is_auto(options.kernels):
        return replace(options, kernels=sample.layout.auto_kernels())
    return options


def refined_fit(survey: Survey, options: Options, *, asked: bool = True) -> SBSSResult:
    """Refine points in memory. Unless the user `asked` for that, it is only a step towards a map.

    Warnings about how far its components can be believed are then not given.
    """
    _check_refinable(survey.values, options.n_components)
    options, first = _resolved(survey, options), first_copies(survey)
    distinct = np.flatnonzero(first == np.arange(survey.n))
    ordering = ordering_of(
        survey.layout if len(distinct) == survey.n else survey.layout.take(distinct)
    )
    rows = distinct[ordering.rows]
    pyramid = Pyramid([Level(ordering, np.take(survey.values, rows, axis=0))], rows, rows[:0])
    if options.refine is True:
        pyramid = pyramid.without(find_outliers(ordering, pyramid.levels[0].values))

    def set_aside(rows: Integers) -> tuple[Sample, Mask]:
        outliers = np.zeros(survey.n, bool)
        outliers[rows] = True
        return survey.without(outliers[first]), survey.mark(outliers[first])

    return _result(survey, *_refine(survey, options, pyramid, set_aside, asked))


def refined_in_pieces(sample: Piecewise, options: Options) -> SBSSResult:
    """Refine a raster or a Dask collection."""
    _check_refinable(sample.preview.values, options.n_components)
    options = _resolved(sample, options)
    pyramid = pyramid_of_pieces(sample, adaptive=options.refine is True)
    refined = _refine(sample, options, pyramid, sample.set_aside)
    del pyramid  # before the sources take their memory
    return _result(sample, *refined)


def _refine(
    sample: Sample,
    options: Options,
    pyramid: Pyramid,
    set_aside: Callable[[Integers], tuple[Sample, Mask]],
    asked: bool = True,
) -> tuple[Problem, Unmixing, Outcome]:
    """Solve the paper's problem on the rows that are kept, and go on from its solution.

    `set_aside` takes the keys of some rows. It returns the other rows, and a mask of the input.
    """
    adaptive = noise = options.refine is True
    with sample.runtime.stage("refining") as progress:
        while True:
            kept, outliers = set_aside(pyramid.outliers)
            problem = stationary_problem(kept, options)
            _check_count(len(problem.white.forward))
            start = diagonalize(problem.local.matrices, options, kept.runtime)
            outcome = refine_levels(
                pyramid.upwards(),
                _frame(sample, problem),
                start.rotation,
                adaptive=adaptive,
                noise=noise,
                progress=progress,
            )
            if outcome.wrong is None:
                break
            pyramid, adaptive = pyramid.without(outcome.wrong), False
    B, alike = outcome.solution.B, ~outcome.solution.separated
    if asked and _may_need_logarithms(sample, problem, pyramid.levels[0]):
        warn_if_logarithmic(pyramid.levels[0], B @ problem.white.forward)
    if asked:
        _warn_of(outcome)
    converged = start.converged and outcome.solution.converged
    return (
        problem,
        Unmixing(B, outliers, start.n_sweeps, converged, options.refine, alike),
        outcome,
    )


def _result(sample: Sample, problem: Problem, unmixing: Unmixing, outcome: Outcome) -> SBSSResult:
    """Build the result, and record what gave it for the sake of its standard errors."""
    options = problem.options.with_own(depth=outcome.depth, n_refined=outcome.n)
    return build_result(sample, replace(problem, options=options), unmixing)


def _frame(sample: Sample, problem: Problem) -> Frame:
    forward, metadata = problem.white.forward, sample.metadata
    columns = forward @ metadata.axes.vectors if metadata.axes else forward
    return Frame(problem.white, problem.local.matrices, metadata.transform.from_basis(columns).T)


def _may_need_logarithms(sample: Sample, problem: Problem, rows: Level) -> bool:
    """Say whether the user's own values were refined, all of them positive and none redundant."""
    r, p = problem.white.forward.shape
    as_given = not sample.metadata.transform.name and not sample.metadata.axes
    judged = 1 < r == p and can_adapt(*rows.values.shape) and not is_silenced()
    return as_given and judged and rows.values.min() > 0


def _warn_of(outcome: Outcome) -> None:
    if outcome.undecided:
        warn(
            "noise hides the differences between these fields, so the refined components may be "
            "mixtures of them, even where stability passes them; rely on the space that the "
            "leading components span, or find more or less noisy rows",
            DataWarning,
        )
    if not outcome.solution.converged:
        warn(
            "the refinement did not converge, so its components may be far from the likeliest "
            "ones; see with stability which of them hold, or use fewer variables",
            ConvergenceWarning,
        )
