"""The option `refine`: from a survey to its refined separation.

Outlying rows are set aside, and the paper's estimate of the rest is the start of a search. If that
finds more wrong rows, they are set aside too, and the rest is taken to be Gaussian.
"""

from dataclasses import replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import whole_number
from spbss_ext._base.types import Array, Integers
from spbss_ext._base.warnings import ConvergenceWarning, is_silenced, warn
from spbss_ext._diagonalize import diagonalize, subspace_size
from spbss_ext._kernels import is_auto
from spbss_ext._pipeline import Problem, Unmixing, build_result
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import Settings, stationary_problem
from spbss_ext._scatter import check_kernel_count
from spbss_ext._survey import Survey

from ..fields.repeats import first_copies
from ..fields.vecchia import Ordering
from .filters import ordering_of
from .linearity import warn_if_logarithmic
from .newton import Solution
from .outliers import can_adapt, find_outliers
from .search import LikelihoodSearch

MAX_COMPONENTS = 256  # a round holds p matrices of p x p


def _check_count(r: int) -> None:
    if r > MAX_COMPONENTS:
        raise ValueError(
            f"refine=True takes at most {MAX_COMPONENTS} components, and this needs {r} or more; "
            f"ask for n_components={MAX_COMPONENTS * 2 // 3} or fewer"
        )


def check_refinable(rows: Array, n_components: int | None) -> None:
    """Refuse too many components before the work, if a few rows already show that many."""
    p = rows.shape[1]
    count = p if n_components is None else whole_number("n_components", n_components, 1, p)
    if p > MAX_COMPONENTS:
        few = rows[:: len(rows) // (4 * MAX_COMPONENTS) + 1, : 4 * MAX_COMPONENTS]
        few = (few - few.mean(axis=0)) / (few.std(axis=0) + 1e-6 * np.abs(few).max(axis=0) + 1e-300)
        rank = int(np.linalg.matrix_rank(few, 1e-3 * np.sqrt(len(few))))
        _check_count(subspace_size(min(count, rank), rank) if rank else 0)


def refined_fit(survey: Survey, settings: Settings) -> SBSSResult:
    """Do the work of `jd_sbss` with `refine`."""
    problem, refinement = refine_survey(survey, settings)
    refinement = replace(refinement, outliers=survey.mark(refinement.outliers))
    return build_result(survey, problem, refinement)


def refine_survey(survey: Survey, settings: Settings) -> tuple[Problem, Unmixing]:
    """Set up and solve the paper's problem on the rows that are kept, and refine its solution."""
    kernels, mode = settings.kernels, settings.refine
    check_refinable(survey.values, settings.n_components)
    check_kernel_count(kernels, survey.values.shape[1])
    chosen = survey.layout.auto_kernels() if is_auto(kernels) else kernels
    first = first_copies(survey)
    distinct = np.flatnonzero(first == np.arange(survey.n))
    ordering = ordering_of(
        survey.layout if len(distinct) == survey.n else survey.layout.take(distinct)
    )
    rows = distinct[ordering.rows]
    outliers = np.zeros(survey.n, bool)
    wrong = outliers[rows]
    if mode is True:
        wrong = find_outliers(ordering, np.take(survey.values, rows, axis=0))
    adapt = mode is True
    with survey.runtime.stage("refining") as progress:
        while True:
            outliers[rows[wrong]] = True
            ordering, rows = ordering.without(wrong), rows[~wrong]
            kept = survey.without(outliers[first])
            problem = stationary_problem(kept, replace(settings, kernels=chosen))
            _check_count(len(problem.white.forward))
            start = diagonalize(problem.local.matrices, settings.stopping, kept.runtime)
            search = _search(ordering, survey, rows, problem)
            outcome = search.run(start.rotation, progress, adapt=adapt, noise=mode is True)
            if isinstance(outcome, Solution):
                break
            wrong, adapt = outcome, False  # the rest is Gaussian
    if _may_need_logarithms(survey, problem):
        warn_if_logarithmic(ordering, survey.values[rows], outcome.B @ problem.white.forward)
    if not outcome.converged:
        warn(
            "the refinement did not converge, so its components may be far from the likeliest "
            "ones; see with stability which of them hold, or use fewer variables",
            ConvergenceWarning,
        )
    converged = start.converged and outcome.converged
    return problem, Unmixing(
        outcome.B, outliers[first], start.n_sweeps, converged, mode, ~outcome.separated
    )


def _may_need_logarithms(survey: Survey, problem: Problem) -> bool:
    """Say whether the user's own values were refined, all of them positive and none redundant."""
    r, p = problem.white.forward.shape
    as_given = not survey.transform.name and not survey.axes
    judged = 1 < r == p and can_adapt(survey.n, p) and not is_silenced()
    return as_given and judged and survey.table.extremes[0] > 0


def _search(
    ordering: Ordering, survey: Survey, rows: Integers, problem: Problem
) -> LikelihoodSearch:
    """Set up the search on some rows of the survey, in the problem's whitened coordinates."""
    forward = problem.white.forward
    white = core.project(survey.values, problem.white.mean, forward.T, ordering.threads)
    columns = forward @ survey.axes.vectors if survey.axes else forward
    cells = survey.transform.from_basis(columns).T
    return LikelihoodSearch(ordering, np.take(white, rows, axis=0), problem.local.matrices, cells)
