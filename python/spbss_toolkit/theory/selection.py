"""Kernels are chosen here by their limiting error, as the paper's Discussion proposes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.pickling import PublicClass, public
from spbss_ext._base.types import Array, Data, Metric, NanPolicy, TransformName
from spbss_ext._input.options import Options
from spbss_ext._kernels import Ball, Kernel, Kernels, Ring, is_auto, parse_kernels, rings
from spbss_ext._points.survey import Survey
from spbss_ext._sbss import separate
from spbss_ext._steps.scatter import check_applies

from ..fields.matern import Matern
from ..fields.model_fitter import fit_models
from ..fields.training import TrainingData
from .limits import Asymptotics
from .traces import windowed_scatter_moments


@dataclass(frozen=True, repr=False, eq=False)
class KernelSelection(metaclass=PublicClass):
    """What `select_kernels` returns. Printing it lists the candidates, best first.

    Attributes:
        candidates: the sets of kernels.
        scores: for each, `Asymptotics.expected_mdi`. Lower is better.
        models: the `Matern` models of the sources, on which the scores rest.
    """

    candidates: tuple[tuple[Kernel, ...], ...]
    scores: Array
    models: tuple[Matern, ...]

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """The candidate with the lowest score."""
        return self.candidates[int(np.argmin(self.scores))]

    def __repr__(self) -> str:
        order = np.argsort(self.scores, kind="stable")
        lines = (f"  {self.scores[i]:10.4g}  {listing(self.candidates[i], 6)}" for i in order)
        return "\n".join(["KernelSelection, best first:", *lines])


def _default_candidates(auto: list[Ring], extent: float) -> list[tuple[Kernel, ...]]:
    """Return single balls, single rings and growing sets of rings, and last the automatic rings.

    Their edges are those of the automatic rings, with one more inside and up to two more outside.
    """
    edges = [0, auto[0].outer / 2, *(ring.outer for ring in auto)]
    edges += [edge for edge in (1.5 * edges[-1], 2 * edges[-1]) if edge < extent / 2]
    fine = rings(edges)
    return [
        *((Ball(edge),) for edge in edges[1:]),
        *((ring,) for ring in fine[1:]),
        *(tuple(fine[:count]) for count in range(2, len(fine) + 1)),
        tuple(auto),
    ]


@public()
def select_kernels(
    coords: Data,
    X: Data,
    candidates: Iterable[Kernels] | None = None,
    *,
    pca: int | None = None,
    metric: Metric = "euclidean",
    groups: Data = None,
    transform: TransformName = None,
    nan_policy: NanPolicy = "raise",
    n_threads: int | None = None,
    progress: bool = False,
) -> KernelSelection:
    """Find the kernel set that the theory expects to separate these data best.

    It makes a first fit, fits a Matérn model to each source, and scores each candidate by
    `Asymptotics.expected_mdi`.

    Args:
        coords, X: as for `jd_sbss`.
        candidates: a list of anything that `jd_sbss` takes as `kernels`; by default balls, rings
            and sets of rings that suit the spacing.
        pca, metric, groups, transform, nan_policy, n_threads, progress: as for `jd_sbss`.

    Returns:
        A `KernelSelection`.

    Example:
        >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
        >>> fields, mixing = [sb.Matern(2, 1), sb.Matern(0.25, 1)], [[1, 2], [3, 1]]
        >>> X = sb.simulate(coords, fields, mixing=mixing, random_state=0)
        >>> sb.select_kernels(coords, X, ["ring:0.5:1.5", "ring:8:9"]).kernels
        (Ring(0.5, 1.5),)
    """
    survey = Survey.of(coords, X, Options.among(locals()), groups=groups)
    sites = survey.layout
    auto = sites.auto_kernels()
    if candidates is None:
        kernel_sets = _default_candidates(auto, sites.extent)
    elif isinstance(candidates, str) or not isinstance(candidates, Iterable):
        raise TypeError(f"candidates must be a list of kernel sets, not {candidates!r}")
    elif not (kernel_sets := [tuple(auto) if is_auto(c) else parse_kernels(c) for c in candidates]):
        raise ValueError("candidates is empty; give some kernel sets, or None for the defaults")
    distinct_kernels = list(dict.fromkeys(kernel for kernels in kernel_sets for kernel in kernels))
    for kernel in distinct_kernels:
        check_applies(kernel, sites)

    pilot_fit = separate(survey, Options(auto, refine="gaussian"))
    models = fit_models(TrainingData.of(survey.with_values(survey.gather(pilot_fit.sources))))
    # Sources with one model, such as pure noise, cannot be separated by any kernel.
    distinct_models = list({m if m.partial_sill else None: m for m in models}.values())
    moments = windowed_scatter_moments(survey, distinct_models, distinct_kernels)
    theory = Asymptotics(
        tuple(distinct_kernels), np.eye(len(distinct_models)), moments.means, moments.covariances
    )
    scores = [
        theory.subset([distinct_kernels.index(k) for k in kernels]).expected_mdi
        for kernels in kernel_sets
    ]
    if np.isinf(scores).all():
        raise ValueError(
            "no candidate can separate the sources; the typical distance to the nearest neighbour "
            f"is {sites.spacing():.4g}, so give radii of that order"
        )
    return KernelSelection(tuple(kernel_sets), np.array(scores), models)
