"""`stability` refits complementary halves of a survey, and `Stability` says what held."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spbss_ext._base.checks import listing, whole_number
from spbss_ext._base.pickling import PublicClass, public
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Data
from spbss_ext._base.warnings import silenced
from spbss_ext._input.checked import GapPolicy
from spbss_ext._input.tables import Table
from spbss_ext._result import SBSSResult, has_factors, is_reduced, options_of
from spbss_ext._result.summary import TRAIT_HEADINGS, Traits, traits_of
from spbss_ext._sample import component_names
from spbss_ext._steps.diagonalize import EXACT_LIMIT

from ..estimators import GAPPED, estimator_of
from ..grid.cubes import Cube
from ..locations import input_like
from ..types import RandomState
from .agreement import STABLE, Split, score, stable_subspaces
from .halves import FittedRows

N_PARTS = 16
N_SPLITS, N_SLOW_SPLITS = 10, 3
MAX_SAMPLES = 2**15
SITES_PER_COMPONENT = 200  # with fewer, most components do not hold; see docs/stability.md
FACTOR_VARIABLES = range(8, 257)  # with which `factor_sbss` is worth a try


@dataclass(frozen=True, repr=False, eq=False)
class Stability(metaclass=PublicClass):
    """What `stability` returns: which components came out alike from separate parts of the area.

    Attributes:
        scores: (r,), the mean correlation of each component between two halves. Above 0.9 a
            component is called stable.
        subspaces: tuples of the numbers, from 0, of components that do not hold alone but whose
            span does. Together they are real, but each is an arbitrary mixture of the rest.
        n_samples: how many rows were split, which is fewer than the fit's for a sample.
        n_splits: how many pairs of halves were fitted.
    """

    scores: Array
    subspaces: tuple[tuple[int, ...], ...]
    n_samples: int
    n_splits: int
    _n_fitted: int  # the rows of the whole fit
    _rank: int  # the components that were separated, which `n_components` may have cut short
    _can_refine: bool
    # Pickles of earlier releases lack these.
    _suits_factors: bool = False  # whether there are many variables at points, for `factor_sbss`
    _of_factors: bool = False
    _traits: tuple[tuple[Any, ...], ...] = ()  # plain, since a pickle names no private class

    def __repr__(self) -> str:
        stable, r = len(counted(self)), len(self.scores)
        return f"Stability({stable} of {r} components stable, subspaces={self.subspaces})"

    def summary(self) -> str:
        """Say which components hold, what each is, and what would help the others.

        Returns:
            Text, for `print`.
        """
        lines = [*textwrap.wrap(f"{verdict(self)}. {method(self)}", 100), ""]
        lines.append(f"component  score  {TRAIT_HEADINGS + '  ' if self._traits else ''}verdict")
        for j, name in enumerate(component_names(len(self.scores))):
            text = mark(self, j)
            if self._traits:
                traits = Traits(*self._traits[j])
                text = f"{traits.cells}  {traits.qualified(text)}"
            lines.append(f"{name:<9}  {shown_score(self, j):>5}  {text}")
        if remedy := advice(self, "refine=True", "factor_sbss"):
            lines += ["", *textwrap.wrap(remedy, 100)]
        return "\n".join(lines)


def counted(held: Stability) -> list[int]:
    """Return the stable components, without copies of others and those that follow an artefact."""
    traits = [Traits(*each) for each in held._traits]
    void = [j for j, each in enumerate(traits) if each.original or each.artefact]
    return [j for j in np.flatnonzero(held.scores > STABLE).tolist() if j not in void]


def verdict(held: Stability) -> str:
    """Count the stable components, and name them."""
    r = len(held.scores)
    names = [component_names(r)[j] for j in counted(held)]
    apart = ", not counting copies and artefacts" if len(names) < sum(held.scores > STABLE) else ""
    if len(names) == 0:
        none = "The component is not stable" if r == 1 else f"None of the {r} components is stable"
        return none + apart
    if len(names) == r:
        return "The component is stable" if r == 1 else f"All {r} components are stable"
    verb = "is" if len(names) == 1 else "are"
    return f"{len(names)} of the {r} components {verb} stable{apart}: {listing(names)}"


def method(held: Stability) -> str:
    """Say how the scores were found."""
    rows = "the area"
    if held.n_samples < held._n_fitted:
        rows = f"a sample of {held.n_samples:,} of the {held._n_fitted:,} locations"
    times = "once" if held.n_splits == 1 else f"{held.n_splits} times over"
    text = (
        f"Two halves of {rows} were fitted apart, {times}. A score is the mean correlation of a "
        f"component between the halves, and above {STABLE} it is called stable."
    )
    if (held.scores > STABLE).any():
        text += " That says that it repeats, not that it is one cause: it may still mix several."
    if trivial := sorted(set(np.flatnonzero(held.scores > STABLE)) - set(findings(held))):
        names = listing(component_names(len(held.scores))[j] for j in trivial)
        text += f" Single variables, artefacts and copies of others repeat trivially: {names}."
    if not (held.scores > STABLE).all():
        text += " One that is not may be an accident of the sample, so do not read it as a cause."
    return text


def findings(held: Stability) -> list[int]:
    """Return the stable components that are no single variables, copies or artefacts."""
    trivial = [j for j, traits in enumerate(held._traits) if Traits(*traits).caveats]
    return [j for j in np.flatnonzero(held.scores > STABLE).tolist() if j not in trivial]


def shown_score(held: Stability, j: int) -> str:
    """Round a score away from the limit, so that it agrees with its verdict."""
    value = float(held.scores[j])
    return f"{max(value, STABLE + 0.01) if value > STABLE else value:.2f}"


def mark(held: Stability, j: int) -> str:
    """Give the verdict on one component."""
    if held.scores[j] > STABLE:
        return "stable"
    names = component_names(len(held.scores))
    for subspace in held.subspaces:
        if j in subspace:
            others = listing((names[k] for k in subspace if k != j), 5)
            return f"not stable alone, but together with {others}"
    return "not stable"


def advice(held: Stability, refine_option: str, factor_option: str | None) -> str:
    """Say what might make more components hold, in the caller's spelling of the options."""
    if (held.scores > STABLE).all():
        return ""
    if held._of_factors:
        return "As a rule only a few fields hold. The others take up minor causes and noise."
    remedies = []
    if held._suits_factors and factor_option:
        remedies.append(f"Try {factor_option}, which finds a few fields among many variables.")
    if held._can_refine:
        remedies.append(f"Try {refine_option}, which separates real fields far better.")
    if held._n_fitted < SITES_PER_COMPONENT * held._rank and held._rank > 2:
        remedies.append(
            f"Use fewer variables: {held._n_fitted:,} locations are few for {held._rank} "
            f"components, which as a rule need about {SITES_PER_COMPONENT} each."
        )
    if not remedies:
        remedies.append(
            "The components that do not hold may be too alike in space to be told apart, as "
            "noise is, or the mixture may change across the area."
        )
    return " ".join(remedies)


@public()
def stability(
    fit: SBSSResult,
    coords: Data,
    X: Data,
    *,
    n_splits: int | None = None,
    random_state: RandomState = 0,
    time: Data = None,
    groups: Data = None,
    blocks: Data = None,
    band_axis: int | str | None = None,
    spacing: float | Sequence[float] | None = None,
    mask: Data = None,
    max_samples: int = MAX_SAMPLES,
    n_threads: int | None = None,
    progress: bool = False,
) -> Stability:
    """Find out which components of a fit can be trusted.

    The area is cut into 16 compact parts, which are dealt into two halves. Each half is fitted as
    `fit` was, and its components are matched to those of `fit`. A component that both halves find,
    from different ground, is unlikely to be an accident.

    Args:
        fit: the result of any estimator.
        coords, X: those that it was made with, or a compact part of them. For `jd_sbss_grid`,
            `coords` is None and X is the cube.
        n_splits: how many times to deal the halves. By default 10, or 3 where a fit is slow: with
            refinement, gaps, or over 64 variables.
        random_state: the seed that deals them, or a NumPy generator.
        time, groups: those of the fit, if it had any.
        blocks: those of `nonstationary_sbss`, if they were labels.
        band_axis, spacing, mask: those of `jd_sbss_grid`.
        max_samples: about the most rows to use. More are sampled in compact patches, which makes
            the scores cautious.
        n_threads, progress: as for `jd_sbss`.

    Returns:
        A `Stability`.

    Example:
        >>> coords = np.random.default_rng(0).uniform(0, 45, (2000, 2))
        >>> fields = [sb.Matern(2, 1)] + [sb.Matern(0.25, 1)] * 2  # the last two are alike
        >>> X = sb.simulate(coords, fields, random_state=1)
        >>> sb.stability(sb.jd_sbss(coords, X, "rings:0,1,2"), coords, X)
        Stability(1 of 3 components stable, subspaces=((1, 2),))
    """
    blocks = _checked_blocks(fit, blocks)
    estimator, pca = estimator_of(fit), options_of(fit).pca
    count = None if n_splits is None else whole_number("n_splits", n_splits, 1)
    limit = whole_number("max_samples", max_samples, 1000)
    runtime, rng = Runtime.of(n_threads, progress), np.random.default_rng(random_state)
    quiet = Runtime(runtime.threads)
    with silenced():  # the fit has given the warnings about the data, and no half is a result
        if coords is None:
            _refuse("a cube", time=time, groups=groups)
            cube = Cube.of(X, spacing=spacing, mask=mask, band_axis=band_axis)
            rows = FittedRows.of_raster(fit, cube, limit, quiet)
        else:
            _refuse("points", band_axis=band_axis, spacing=spacing, mask=mask)
            given = input_like(
                fit,
                coords,
                X,
                gaps=GapPolicy("partial" if estimator is GAPPED else "omit"),
                time=time,
                groups=groups,
                columns=fit.columns,
                wide=pca is not None,
            )
            rows = FittedRows.of_points(fit, given, blocks, limit, quiet)
        traits = tuple(map(tuple, traits_of(fit)))
        rank = (pca or rows.table.shape[1]) if is_reduced(fit) else len(fit.unmixing)
        if count is None:
            count = N_SLOW_SPLITS if fit.refined or rank > EXACT_LIMIT else N_SPLITS
        with runtime.stage("refitting halves") as show:
            splits = _fit_splits(rows, count, rng, show)

    scores = np.array([score(splits, j) for j in range(len(fit.unmixing))])
    subspaces = tuple(stable_subspaces(splits, scores, rank))
    can_refine = estimator.takes("refine") and estimator is not GAPPED and fit.refined is not True
    of_factors = has_factors(fit)
    dense_points = coords is not None and isinstance(rows.table, Table)
    complete = estimator is not GAPPED and len(rows.sources) > len(fit.mean)
    return Stability(
        scores,
        subspaces,
        len(rows.sources),
        count,
        fit.n_samples,
        rank,
        can_refine,
        dense_points and complete and len(fit.mean) in FACTOR_VARIABLES and not of_factors,
        of_factors,
        traits,
    )


def _fit_splits(
    rows: FittedRows, count: int, rng: np.random.Generator, show: Callable[[float], None]
) -> list[Split]:
    """Fit pairs of halves. One that cannot be fitted agrees with nothing, unless none can."""
    parts, weights = rows.compact_parts(N_PARTS), rows.weights()
    splits, errors = [], []
    for done in range(count):
        first = (rng.permutation(N_PARTS) < N_PARTS // 2)[parts]
        try:
            halves = [rows.refitted_sources(half) for half in (first, ~first)]
        except ValueError as error:
            errors.append(error)
            halves = [rows.sources[:, :0]] * 2
        splits.append(Split.of(rows.sources, halves[0], halves[1], weights))
        show((done + 1) / count)
    if len(errors) == count:
        raise ValueError(
            f"halves of the {len(parts):,} rows cannot be fitted as the whole was: {errors[0]}"
        ) from errors[0]
    return splits


def _checked_blocks(fit: SBSSResult, blocks: Data) -> Data:
    """Check that the fit can be repeated, and return the blocks that it needs for that."""
    if not isinstance(fit, SBSSResult):
        raise TypeError(f"fit must be the result of an estimator, not {type(fit).__name__}")
    estimator, own = estimator_of(fit), options_of(fit).own
    if estimator.own_options and not own:
        raise ValueError(f"this result of {fit.method} does not record its options; fit again")
    if not estimator.takes("blocks"):
        _refuse(f"a result of {fit.method}", blocks=blocks)
        return None
    if blocks is None and (blocks := own["counts"]) is None:
        raise ValueError("the fit's blocks were labels; pass the same blocks=")
    return blocks


def _refuse(what: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} does not go with {what}; leave it out")
