"""One table of changes that should not matter, run over every estimator and route.

After a change, the fit, its stability, its alignment and its predictions must stay within their
errors, or a message must name the cause. The tests run the table on one survey, and this on many.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import dask.array as da
import numpy as np

import spbss_ext as sb
from runner import header, row, run, size
from spbss_ext._result import has_factors
from spbss_toolkit.estimators import ESTIMATORS, Estimator

Array = np.ndarray
SIDE, MORE = 24, 4  # the survey is a square of sites, with further lines of them in reserve
FIELDS = [sb.Matern(2, 1.5, 0.98, 0.02), sb.Matern(0.5, 1.5), sb.Matern(0.3, 0.4)]
MIXING = np.array([[1, 0.5, 0.2], [0.8, -0.6, 0.3], [0.5, 0.4, -0.7]])
FOUND = 0.9  # the correlation with a true field from which a component must hold


@dataclass(frozen=True)
class Survey:
    """Some data, with the way back to the rows, the columns and the units that it had at first."""

    coords: Array
    X: Array
    at: Array
    truth: Array  # the fields at the first rows
    reserve: tuple[Array, Array]
    rows: Array
    columns: Array
    units: Array
    pixels: bool
    offset: float = 0
    spacing: float = 1


@dataclass(frozen=True)
class Route:
    """A way to a fit. It returns an `SBSSResult` or a `FieldModel`."""

    fit: Callable[[Survey], Any]
    pixels: bool = False
    many_variables: bool = False
    gaps: bool = False
    not_promised: tuple[str, ...] = ()


@dataclass(frozen=True)
class Change:
    apply: Callable[[Survey, np.random.Generator], Survey]
    exact: bool = False  # whether it may change no more than rounding does
    cause: str | None = None  # a pattern for the warning or the error that may excuse it
    needs_points: bool = False
    adds_noise: bool = False  # whether it brings a further source, of white noise


def on_points(estimator: Callable[..., Any], **options: Any) -> Callable[[Survey], Any]:
    return lambda survey: estimator(survey.coords, survey.X, **({"nan_policy": "omit"} | options))


def cube_of(survey: Survey) -> Array:
    return survey.X.reshape(-1, SIDE, survey.X.shape[1])


def on_pixels(survey: Survey, **options: Any) -> sb.SBSSResult:
    return sb.jd_sbss_grid(cube_of(survey), spacing=survey.spacing, nan_policy="omit", **options)


def on_dask(coords: Array, X: Array, **options: Any) -> sb.SBSSResult:
    return sb.distributed.jd_sbss(coords, da.from_array(X, (300, -1)), **options)


# The paper's estimator sums squares, so one wrong row can decide it. Only a value so far off that
# it holds most of a variable's variance gets a warning.
NOT_ROBUST = ("one gross row",)
SPECIAL = {  # what an estimator needs besides the data
    "factor": {"many_variables": True},
    "nonstationary": {"fit": on_points(sb.nonstationary_sbss, blocks=(2, 1), variant="sjd")},
}


def route_of(estimator: Estimator) -> Route:
    excused = () if estimator.resistant else NOT_ROBUST
    usual = Route(on_points(estimator.function), not_promised=excused)
    return replace(usual, **SPECIAL.get(estimator.label, {}))


ROUTES = {
    **{label: route_of(estimator) for label, estimator in ESTIMATORS.items()},
    "refined": Route(on_points(sb.jd_sbss, refine=True)),
    "raster": Route(on_pixels, pixels=True, not_promised=NOT_ROBUST),
    "refined raster": Route(partial(on_pixels, refine=True), pixels=True),
    "Dask": Route(on_points(on_dask), not_promised=NOT_ROBUST),
    "field": Route(on_points(sb.fit_field, nan_policy="partial")),
    "field with gaps": Route(on_points(sb.fit_field, nan_policy="partial"), gaps=True),
}


def reordered(s: Survey, rng: np.random.Generator) -> Survey:
    """Reverse the columns, and shuffle the rows unless their order gives their places."""
    order = s.rows if s.pixels else rng.permutation(len(s.X))
    X, rows = s.X[order, ::-1], np.argsort(order)
    return replace(s, coords=s.coords[order], X=X, rows=rows, columns=s.columns[::-1])


def in_other_units(s: Survey, rng: np.random.Generator) -> Survey:
    units = 10 ** rng.uniform(-3, 3, len(s.units))
    return replace(
        s, coords=3.28 * s.coords, at=3.28 * s.at, spacing=3.28, X=s.X * units, units=units
    )


def shifted(s: Survey, rng: np.random.Generator) -> Survey:
    return replace(s, coords=s.coords + 5e5, at=s.at + 5e5, X=s.X + 1000, offset=1000)


def with_other_last_bits(s: Survey, rng: np.random.Generator) -> Survey:
    return replace(s, X=s.X * (1 + 2e-16 * rng.normal(size=s.X.shape)))


def with_copy(noise: float, s: Survey, rng: np.random.Generator) -> Survey:
    return replace(s, X=np.c_[s.X, 1.43 * s.X[:, 0] + noise * rng.normal(size=len(s.X))])


def with_rounded_sum(s: Survey, rng: np.random.Generator) -> Survey:
    return replace(s, X=np.c_[s.X, s.X[:, 0] + s.X[:, 2]].round(2))


def with_cell(value: float, s: Survey, rng: np.random.Generator) -> Survey:
    X = s.X.copy()
    X[rng.integers(len(X)), 0] += value
    return replace(s, X=X)


def with_remote_site(s: Survey, rng: np.random.Generator) -> Survey:
    return replace(s, coords=np.r_[s.coords, [[1e10, 3]]], X=np.r_[s.X, s.X[:1] + 0.1])


def with_more_rows(s: Survey, rng: np.random.Generator) -> Survey:
    return replace(s, coords=np.r_[s.coords, s.reserve[0]], X=np.r_[s.X, s.reserve[1]])


DEPENDENT = "linearly dependent"
CHANGES = {
    "order": Change(reordered, exact=True),
    "units": Change(in_other_units, exact=True),
    "a shift": Change(shifted, exact=True),
    "the last bits": Change(with_other_last_bits, exact=True),
    "a copied column": Change(partial(with_copy, 0), cause=DEPENDENT),
    "a nearly copied column": Change(partial(with_copy, 0.01), adds_noise=True),
    "a derived column": Change(with_rounded_sum, cause=DEPENDENT),
    "one gross row": Change(partial(with_cell, 30), cause="so far from their neighbours"),
    "one remote site": Change(with_remote_site, cause="two distant groups", needs_points=True),
    "one blank cell more": Change(partial(with_cell, np.nan)),
    "more rows": Change(with_more_rows),
}


def survey_for(route: Route, seed: int) -> Survey:
    """Simulate a survey. Its sites lie on a lattice for pixels and for odd seeds."""
    rng, n = np.random.default_rng(seed), SIDE**2
    coords = np.indices((SIDE + MORE, SIDE)).reshape(2, -1).T.astype(float)
    if not route.pixels and seed % 2 == 0:
        coords += rng.uniform(-0.5, 0.5, coords.shape)
    fields = sb.simulate(coords, FIELDS, random_state=rng)
    X = fields @ MIXING.T
    if route.many_variables:
        X = fields.repeat(7, axis=1) + rng.normal(size=(len(X), 21)) / 2
    if route.gaps:
        X[rng.random(len(X)) < 0.2, 1] = np.nan
    p, at, reserve = X.shape[1], rng.uniform(0, SIDE - MORE, (100, 2)), (coords[n:], X[n:])
    return Survey(
        coords[:n],
        X[:n],
        at,
        fields[:n],
        reserve,
        np.arange(n),
        np.arange(p),
        np.ones(p),
        route.pixels,
    )


@dataclass(frozen=True)
class Outcome:
    """What a route gave, for each true field or in the first columns and units."""

    fit: sb.SBSSResult
    partners: Array  # the component that follows each true field
    found: Array  # their correlations
    scores: Array  # their stability
    mean: Array | None = None
    std: Array | None = None

    @classmethod
    def of(cls, route: Route, s: Survey) -> "Outcome":
        model = route.fit(s)
        fit = getattr(model, "separation", model)
        sources = np.asarray(fit.sources).reshape(len(s.X), -1)[s.rows]
        used = np.isfinite(sources[:, 0]) & (np.abs(sources).max(axis=1) < 8)
        r = np.abs(np.corrcoef(s.truth[used].T, sources[used].T)[:3, 3:])
        partners = (r > r.max(axis=1, keepdims=True) - 0.03).argmax(axis=1)  # and not its copy
        data = (None, cube_of(s)) if route.pixels else (s.coords, s.X)
        spacing = {"spacing": s.spacing} if route.pixels else {}
        held = sb.stability(fit, *data, n_splits=1 if fit.refined else 3, **spacing)
        outcome = cls(fit, partners, r[range(3), partners], held.scores[partners])
        if model is fit:
            return outcome
        predicted = model.predict(s.at)
        mean = (predicted.mean[:, s.columns] - s.offset) / s.units
        return replace(outcome, mean=mean, std=predicted.std[:, s.columns] / s.units)


@cache
def baseline(route: str, seed: int) -> tuple[Survey, Outcome]:
    survey = survey_for(ROUTES[route], seed)
    return survey, Outcome.of(ROUTES[route], survey)


def differences(before: Outcome, s: Survey, after: Outcome, change: Change) -> list[str]:
    """Say what moved by more than a change allows. Only the fields that were found must hold."""
    sound, moved = before.found > FOUND, {}
    # The last field's range is less than the spacing, so it blends with a source of white noise.
    # Only the factor method keeps such a source out, and only it promises that field.
    sound[-1] &= has_factors(before.fit) or not change.adds_noise

    # Each amount comes with its limits for an exact change, and for any other.
    moved["the fit"] = (before.found - after.found)[sound].max(), 0.001, 0.05
    moved["its stability"] = (before.scores - after.scores)[sound].max(), 0.02, 0.2

    # The first fit is rewritten for the new columns, so that the new one can be aligned with it.
    unmixing, mean = np.zeros((len(before.fit.unmixing), s.X.shape[1])), np.zeros(s.X.shape[1])
    unmixing[:, s.columns] = before.fit.unmixing / s.units
    mean[s.columns] = before.fit.mean * s.units + s.offset
    mixing = np.linalg.pinv(unmixing)
    previous = replace(
        before.fit, unmixing=unmixing, mixing=mixing, mean=mean, _spread=None, _loadings=None
    )
    agreement = after.fit.align(previous, s.X).agreement
    moved["its alignment"] = 1 - agreement[before.partners[sound]].min(), 0.001, 0.06

    if before.mean is not None:
        steps, ratios = (after.mean - before.mean) / before.std, after.std / before.std
        moved["the predictions"] = np.sqrt(np.mean(steps**2, axis=0)).max(), 0.02, 0.5
        moved["their std"] = np.abs(ratios.mean(axis=0) - 1).max(), 0.01, 0.15
    return [
        f"{what} moved by {amount:.3g}"
        for what, (amount, strict, loose) in moved.items()
        if not amount <= (strict if change.exact else loose)
    ]


def applies(route: str, change: str) -> bool:
    impossible = ROUTES[route].pixels and CHANGES[change].needs_points
    return not impossible and change not in ROUTES[route].not_promised


def failures(route: str, name: str, seed: int) -> list[str]:
    """Run one cell of the table, and return what went wrong without a message that names it."""
    change, problems = CHANGES[name], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        first, before = baseline(route, seed)
        changed = change.apply(first, np.random.default_rng([1, seed]))
        try:
            after = Outcome.of(ROUTES[route], changed)
            problems = differences(before, changed, after, change)
        except ValueError as error:
            caught.append(warnings.WarningMessage(error, Warning, "", 0))
            problems = [f"it raised {error!r}"]
    named = change.cause and any(re.search(change.cause, str(each.message)) for each in caught)
    return [] if named else problems


def failures_by_change(case: tuple[str, int]) -> dict[str, list[str]]:
    route, seed = case
    names = [name for name in CHANGES if applies(route, name)][: size(None, 1)]
    return {name: failures(route, name, seed) for name in names}


def table() -> None:
    from studies import parallel

    seeds = range(1, size(7, 2))
    cases = [(route, seed) for route in list(ROUTES)[: size(None, 1)] for seed in seeds]
    header("route", "seed", "change", "what went wrong")
    counts = Counter[bool]()
    for (route, seed), found in zip(
        cases, parallel("battery", failures_by_change, cases), strict=True
    ):
        counts.update(map(bool, found.values()))
        for name, problems in found.items():
            if problems:
                row(route, seed, name, "; ".join(problems))
    print(f"\n{counts[False]} of {counts.total()} cells hold")


if __name__ == "__main__":
    run(__doc__, table)
