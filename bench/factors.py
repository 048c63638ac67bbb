"""factor_sbss beside varimax, ICA and refinement: what repeats, what is true, and at what cost.

With --peer FILE, that file's separate(coords, X) is scored too. It gets centred log-ratios, and
returns a tuple that starts with the unmixing matrix.
"""

import itertools
import runpy
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import spbss_ext as sb
import worlds
from residual_ica import residual_ica
from runner import data_file, header, options, row, run, size
from studies import parallel, random_mixing
from timing import matern_models, peak_bytes, timed, uniform_survey
from trust import correlations, peer_scores

FIRST_SEED = 5000  # the method was developed on seeds below 100
DEALS = 4
OURS, REFINED, PEER = "factor_sbss", "pca=8, refine=True", "--peer"

Array = np.ndarray
Method = Callable[[Array, Array], Array]  # from sites and centred log-ratios to an unmixing


def principal_axes(X: Array, count: int) -> Array:
    return np.linalg.eigh(np.cov(X.T))[1].T[::-1][: min(count, X.shape[1] - 1)]


def varimax(coords: Array, X: Array) -> Array:
    """Rotate eight principal components of the standardised variables, as is the custom."""
    std = X.std(axis=0)
    axes = principal_axes(X / std, 8)
    sizes = (X / std @ axes.T).std(axis=0)
    loadings = axes.T * sizes
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    rotation = np.eye(len(axes))
    for _ in range(200):
        rotated = loadings @ rotation
        left, _, right = np.linalg.svd(loadings.T @ (rotated**3 - rotated * np.mean(rotated**2, 0)))
        rotation = left @ right
    return rotation.T @ (axes / sizes[:, None]) / std


def ica(count: int, coords: Array, X: Array) -> Array:
    axes = principal_axes(X, count)
    return residual_ica(coords, X @ axes.T) @ axes


def factors(coords: Array, X: Array) -> Array:
    return sb.factor_sbss(coords, np.exp(X), transform="ilr").unmixing


def refined(coords: Array, X: Array) -> Array:
    count = min(8, X.shape[1] - 1)
    return sb.jd_sbss(coords, np.exp(X), transform="ilr", pca=count, refine=True).unmixing


@cache
def methods(peer: str | None) -> dict[str, Method]:
    found: dict[str, Method] = {OURS: factors}
    if peer:
        separate = runpy.run_path(peer)["separate"]
        found[PEER] = lambda coords, X: separate(coords, X)[0]
    found |= {"varimax": varimax, "ICA peer, pca=8": partial(ica, 8)}
    return found | {"ICA peer": partial(ica, 1000), REFINED: refined}


def several_elements(X: Array, unmixing: Array) -> Array:
    """Mark the components that are more than one element, and no copy of an earlier one."""
    sources = X @ unmixing.T
    mixing = np.linalg.lstsq(sources - sources.mean(axis=0), X - X.mean(axis=0), rcond=None)[0].T
    effects = ((mixing - np.median(mixing, axis=0)) / X.std(axis=0)[:, None]) ** 2
    copies = np.triu(correlations(sources, sources), 1).max(axis=0) > 0.9
    return (effects.max(axis=0) <= 2 / 3 * effects.sum(axis=0)) & ~copies


def judged(peer: str | None, deals: int, coords: Array, X: Array, Z: Array | None) -> Array:
    """Return for each method its seconds, and counts of components that hold and are right."""
    warnings.simplefilter("ignore")  # FastICA's that it has not converged
    results = []
    for method in methods(peer).values():
        scores = peer_scores(method, coords, X, deals) if deals else None
        start = time.perf_counter()
        unmixing = method(coords, X)
        seconds = time.perf_counter() - start
        stable = np.zeros(len(unmixing), bool) if scores is None else scores > 0.9
        r = np.zeros((1, len(unmixing))) if Z is None else correlations(Z, X @ unmixing.T)
        right = [np.sum(stable & (r.max(axis=0) > limit)) for limit in (0.9, 0.8)]
        found = [r.max(axis=1).mean(), np.sum(r.max(axis=1) > 0.9)]
        several = np.sum(stable & several_elements(X, unmixing))
        results.append([seconds, stable.sum(), several, *right, *found])
    return np.array(results)


SECONDS, STABLE, SEVERAL, ABOVE_9, ABOVE_8, MEAN_R, RECOVERED = range(7)


def show(title: str, results: Array, columns: dict[str, int]) -> None:
    """Print totals over the cases and, against a peer, differences with their standard errors."""
    names, totals = list(methods(options.peer)), results.sum(axis=0)
    totals[:, MEAN_R] /= len(results)
    header(title, *columns, "time")
    for name, total in zip(names, totals, strict=True):
        cells = (f"{total[k]:.3f}" if k == MEAN_R else f"{total[k]:.0f}" for k in columns.values())
        row(name, *cells, f"{total[SECONDS] / totals[names.index(REFINED), SECONDS]:.3f}")
    if PEER in names:
        gaps = results[:, 0] - results[:, names.index(PEER)]
        gaps[:, MEAN_R] /= len(results)
        errors = gaps.std(axis=0, ddof=1) * len(gaps) ** 0.5
        row(
            "ours less the peer's",
            *(f"{gaps[:, k].sum():+.2g} ± {errors[k]:.2g}" for k in columns.values()),
            "",
        )


def in_world(peer: str | None, deals: int, case: tuple[Any, ...]) -> Array:
    return judged(peer, deals, *worlds.world(*case)[:3])


def known_worlds() -> None:
    data_file("real_fields.npz")
    columns = {"mean best r": MEAN_R, "recovered": RECOVERED, "stable": STABLE}
    columns |= {"of those, r > 0.9": ABOVE_9, "r > 0.8": ABOVE_8}
    for ground in size(("plain", "rough"), ("rough",)):
        seeds = range(FIRST_SEED, FIRST_SEED + size(4, 1))
        sites = size((600, 2000, 4000), (600,))
        cases = list(
            itertools.product(sites, size(("sparse", "dense"), ("sparse",)), [ground], seeds)
        )
        results = parallel(ground, partial(in_world, options.peer, size(DEALS, 0)), cases)
        show(f"{len(cases)} {ground} worlds, {8 * len(cases)} fields", results, columns)


EAST_NORTH, DEGREES = ["Easting", "Northing"], ["Longitude", "Latitude"]
HALVED = {"negative_limits": True, "censored": "half"}
# The file, its coordinates, a pattern for the headings of its elements, and how it is read.
TUNED_ON = {
    "moss": ("kola_moss.csv", ["XCOO", "YCOO"], "^[A-Z][a-z]?$", {}),
    "Windarling": ("windarling.csv", EAST_NORTH, "^(Fe|P|SiO2|Al2O3|S|Mn|CL|LOI)$", {}),
    "Tellus 2016": ("surveys/tellus2016.csv", EAST_NORTH, "_(%|.gkg)$", {}),
    "GEMAS": ("gemas.csv", ["Xcoord", "Ycoord"], "^[A-Z][a-z]?$", {}),
}
OTHERS = {
    "Tellus 2013": ("surveys/tellus2013.csv", EAST_NORTH, "_(%|.gkg)$", {}),
    "Northern Ireland": (
        "surveys/tellus_ni.csv",
        ["EASTING", "NORTHING"],
        "^(?!.*ING|.*[EB]_?NO|YEAR)",
        {},
    ),
    "United States": (
        "surveys/Appendix_2a_Top5_18Sept2013.xls",
        DEGREES,
        "^Top5_[A-Z][a-z]?$",
        {"na_values": ["N.S."], "censored": "half"},
    ),
    "Western Australia": (
        "surveys/area1_sediment_au.csv",
        ["X", "Y"],
        "^[A-Z][a-z]?_pp",
        {"na_values": [-9999], **HALVED},
    ),
    "Lapland": ("surveys/IOCG_CLB_Till_Geochem_reg_511p.gpkg", EAST_NORTH, "_ppm_", {}),
    "Illinois": ("usgs_limits.csv", ["x", "y"], "_", HALVED),
}


def parts_of(name: str) -> tuple[Array, pd.DataFrame]:
    """Return the sites, and the elements that were measured well throughout."""
    file, axes, pattern, reading = (TUNED_ON | OTHERS)[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.DataWarning)
        table = pd.DataFrame(sb.io.read_table(data_file(file), **reading))
    places, parts = table[axes], table.filter(regex=pattern).where(lambda cells: cells > 0)
    commonest = parts.apply(lambda column: column.value_counts(normalize=True).max())
    parts = parts.loc[:, (parts.notna().mean() > 0.9) & (commonest < 0.2)]
    complete = parts.notna().all(axis=1) & places.notna().all(axis=1)
    coords = places[complete].to_numpy(float, copy=True)
    if np.abs(coords).max() <= 180 and axes != EAST_NORTH:  # degrees
        coords[:, 0] *= np.cos(np.radians(coords[:, 1].mean()))
    return coords, parts[complete]


def survey(name: str) -> tuple[Array, Array]:
    coords, parts = parts_of(name)
    return coords, sb.compositions.clr(parts)


def in_survey(peer: str | None, deals: int, name: str) -> Array:
    return judged(peer, deals, *survey(name), None)


def surveys() -> None:
    data_file("kola_moss.csv")
    names = size([*TUNED_ON, *OTHERS], ["Windarling"])
    results = parallel("surveys", partial(in_survey, options.peer, size(10, 1)), names)
    header("stable fields of several elements", "sites", "elements", *methods(options.peer))
    for name, counts in zip(names, results, strict=True):
        row(name, *survey(name)[1].shape, *counts[:, SEVERAL].astype(int))
    if not options.quick:
        columns = {"stable": STABLE, "of several elements": SEVERAL}
        show("surveys that had no part in the tuning", results[len(TUNED_ON) :], columns)


def in_planted(peer: str | None, case: tuple[str, str, int]) -> Array:
    name, mixing, seed = case
    return judged(peer, 0, *worlds.planted(*survey(name), mixing, seed)[:3])


def planted() -> None:
    data_file("real_fields.npz")
    seeds = range(FIRST_SEED, FIRST_SEED + size(4, 1))
    cases = list(itertools.product(size(OTHERS, ["Windarling"]), ("sparse", "dense"), seeds))
    results = parallel("planted", partial(in_planted, options.peer), cases)
    columns = {"mean best r": MEAN_R, "recovered": RECOVERED}
    show(f"{2 * len(cases)} fields planted in real surveys", results, columns)


def squared_errors(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    coords, mixing = rng.uniform(0, 45, (2000, 2)), random_mixing(5, rng)
    X = sb.simulate(coords, matern_models(5), mixing=mixing, random_state=rng)
    fits = sb.factor_sbss(coords, X), sb.jd_sbss(coords, X, refine=True)
    return [sb.mdi(fit.unmixing, mixing) ** 2 for fit in fits]


def clean_mixtures() -> None:
    header("five Matérn fields at 2,000 sites", OURS, "refine=True")
    seeds = range(FIRST_SEED, FIRST_SEED + size(20, 1))
    row("squared MDI", *parallel("clean", squared_errors, seeds).mean(axis=0).tolist())


def scaling() -> None:
    header("sites, of 28 variables", "seconds", "µs a site", "bytes a site", "steps")
    for n in size((10_000, 100_000, 1_000_000), (2000,)):
        rng, (coords, fields) = np.random.default_rng(0), uniform_survey(n, 8)
        X = fields @ worlds.loadings(28, 8, "sparse", rng).T + rng.normal(size=(n, 28))
        peak = peak_bytes(partial(sb.factor_sbss, coords, X))
        seconds, fit = timed(sb.factor_sbss, coords, X, repeat=3)
        row(f"{n:,}", seconds, 1e6 * seconds / n, round(peak / n), fit.n_sweeps)


if __name__ == "__main__":
    run(__doc__, scaling, known_worlds, surveys, planted, clean_mixtures)
