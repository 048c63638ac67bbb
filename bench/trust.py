"""stability: how often its claims are right, and what it says of real surveys."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import subspace_angles
from scipy.optimize import linear_sum_assignment

import spbss_ext as sb
from real_fields import sampled_images, survey_images
from residual_ica import residual_ica
from runner import data_file, header, row, run, size
from spbss_ext import Matern
from spbss_toolkit.fields.neighbors import compact_parts
from studies import parallel, random_mixing, with_noise

FIELDS = [Matern(2, 1.5), Matern(1, 1.5), Matern(2, 0.5), Matern(0.5, 1), Matern(0.25, 0.7)]
KINDS = ("Gaussian", "skewed", "tied pairs", "images", "Gaussian, noisy", "images, noisy")
FIRST_SEED = 1000  # the method was developed on seeds below 100

Survey = tuple[np.ndarray, np.ndarray]


def simulated(kind: str, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return sites, mixed variables and their true sources."""
    rng = np.random.default_rng([seed, n, KINDS.index(kind)])
    if kind.startswith("images"):
        coords, Z = sampled_images(survey_images, n, rng)
    else:
        coords = rng.uniform(0, n**0.5, (n, 2))
        models = [FIELDS[i] for i in (0, 0, 2, 4, 4)] if kind == "tied pairs" else FIELDS
        Z = sb.simulate(coords, models, random_state=rng)
        Z = np.exp(0.8 * Z) if kind == "skewed" else Z
    Z = (Z - Z.mean(axis=0)) / Z.std(axis=0)
    X = Z @ random_mixing(Z.shape[1], rng).T
    return coords, with_noise(X, 0.2, rng) if kind.endswith("noisy") else X, Z


def correlations(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(np.corrcoef(a.T, b.T)[: a.shape[1], a.shape[1] :])


def spans_sources(components: np.ndarray, Z: np.ndarray) -> bool:
    """Say whether all canonical correlations with as many true sources exceed 0.9."""
    sets = itertools.combinations(range(Z.shape[1]), components.shape[1])
    centred = components - components.mean(axis=0)
    return any(np.cos(subspace_angles(centred, Z[:, each]).max()) > 0.9 for each in sets)


def claims(kind: str, refine: bool, case: tuple[int, int]) -> list[int]:
    """Count components that are stable, right and both, and subspaces named and right."""
    coords, X, Z = simulated(kind, *case)
    fit = sb.jd_sbss(coords, X, refine=refine)
    held = sb.stability(fit, coords, X)
    stable, right = held.scores > 0.9, correlations(fit.sources, Z).max(axis=1) > 0.9
    spans = [spans_sources(fit.sources[:, each], Z) for each in held.subspaces]
    return [stable.sum(), right.sum(), (stable & right).sum(), len(spans), sum(spans)]


def calibration() -> None:
    survey_images()
    for refine, repeats in size(((False, 20), (True, 3)), ((False, 1),)):
        seeds = range(FIRST_SEED, FIRST_SEED + repeats)
        cases = list(itertools.product(size((500, 1000, 2000), (300,)), seeds))
        names = ("called stable", "right", "both", "subspaces", "right subspaces")
        header(f"refine={refine}", *names)
        total = np.zeros(5, int)
        for kind in KINDS:
            counts = parallel(kind, partial(claims, kind, refine), cases).sum(axis=0)
            total += counts
            row(kind, *counts)
        row("all", *total)


def log_ratios(
    name: str, coords: list[str], parts: Callable[[pd.DataFrame], pd.DataFrame]
) -> Survey:
    table = pd.read_csv(data_file(name))
    return table[coords].to_numpy(float), sb.compositions.ilr(parts(table))


def well_measured(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the positive elements that have no tie at a detection limit."""
    elements = table.iloc[:, 3:]
    lowest = elements.min()
    return elements.loc[:, (lowest > 0) & (elements.eq(lowest).sum() == 1)]


def landsat() -> Survey:
    import rasterio

    with rasterio.open(data_file("landsat7_olinda.tif")) as file:
        cube = file.read().astype(float)
    pixels = np.random.default_rng(0).choice(cube[0].size, 8000, replace=False)
    return np.column_stack(np.divmod(pixels, cube.shape[2])) * 1.0, cube.reshape(6, -1).T[pixels]


SURVEYS: dict[str, Callable[[], Survey]] = {
    "moss": partial(log_ratios, "kola_moss.csv", ["XCOO", "YCOO"], lambda t: t.iloc[:, 4:]),
    "Windarling": partial(
        log_ratios, "windarling.csv", ["Easting", "Northing"], lambda t: t.loc[:, "Fe":"LOI"]
    ),
    "Tellus 2016": partial(
        log_ratios, "surveys/tellus2016.csv", ["Easting", "Northing"], well_measured
    ),
    "GEMAS": partial(log_ratios, "gemas.csv", ["Xcoord", "Ycoord"], lambda t: t.loc[:, "Al":"Zr"]),
    "Landsat": landsat,
}


def principal_axes(coords: np.ndarray, X: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(np.cov(X.T))[1].T


def peer_scores(
    method: Callable[..., np.ndarray], coords: np.ndarray, X: np.ndarray, deals: int = 10
) -> np.ndarray:
    """Score another method's components as `stability` does ours."""
    rng, parts = np.random.default_rng(0), compact_parts(coords, 16)
    whole, scores = X @ method(coords, X).T, []
    for _ in range(deals):
        first = (rng.permutation(16) < 8)[parts]
        halves = [X @ method(coords[rows], X[rows]).T for rows in (first, ~first)]
        a, b = (h[:, linear_sum_assignment(correlations(whole, h) ** 2, True)[1]] for h in halves)
        pairs = itertools.combinations((whole, a, b), 2)
        scores.append(np.min([correlations(*pair).diagonal() for pair in pairs], axis=0))
    return np.mean(scores, axis=0)


def stable_counts(name: str) -> list[int]:
    coords, X = SURVEYS[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # FastICA's that it has not converged, and ours of skew
        scores = [peer_scores(method, coords, X) for method in (principal_axes, residual_ica)]
        for refine in (False, size(True, False)):
            scores.append(sb.stability(sb.jd_sbss(coords, X, refine=refine), coords, X).scores)
    return [*X.shape, *(np.count_nonzero(each > 0.9) for each in scores)]


def surveys() -> None:
    data_file("kola_moss.csv")
    header("survey", "sites", "components", "PCA", "peer", "default", "refine=True")
    names = size(list(SURVEYS), ["Windarling"])
    for name, counts in zip(names, parallel("surveys", stable_counts, names), strict=True):
        row(name, *counts)


def stable_shares(case: tuple[int, int, int]) -> list[float]:
    """Mix p skewed fields with random models, and return the shares that are called stable."""
    n, p, seed = case
    rng = np.random.default_rng([seed, n, p])
    coords = rng.uniform(0, n**0.5, (n, 2))
    shapes, ranges = (rng.permutation(np.geomspace(*ends, p)) for ends in ((0.3, 2), (0.5, 2)))
    Z = np.exp(0.5 * sb.simulate(coords, map(Matern, shapes, ranges), random_state=rng))
    X = with_noise(Z / Z.std(axis=0) @ random_mixing(p, rng).T, 0.1, rng)
    X -= X.mean(axis=0)
    fits = (sb.jd_sbss(coords, X, refine=refine) for refine in (False, size(True, False)))
    return [np.mean(sb.stability(fit, coords, X, n_splits=2).scores > 0.9) for fit in fits]


def sites_needed() -> None:
    header("variables", "sites for each", "default", "refine=True")
    for p, repeats in size(((4, 4), (8, 2), (16, 1)), ((4, 1),)):
        per_variable = size((50, 100, 200, 400), (50,))
        cases = [(p * each, p, FIRST_SEED + i) for each in per_variable for i in range(repeats)]
        shares = parallel(f"p = {p}", stable_shares, cases).reshape(-1, repeats, 2).mean(axis=1)
        for each, both in zip(per_variable, shares, strict=True):
            row(p, each, *(f"{share:.0%}" for share in both))


def refined_without(name: str, dropped: list[int]) -> np.ndarray:
    coords, X = SURVEYS[name]()
    rows = np.delete(np.arange(len(X)), dropped)
    return X @ sb.jd_sbss(coords[rows], X[rows], refine=True).unmixing.T


def one_row() -> None:
    header("survey", "components", "mean kept above 0.9", "stable", "least r of a stable one")
    for name in size(("moss", "Windarling", "GEMAS"), ()):
        coords, X = SURVEYS[name]()
        fit = sb.jd_sbss(coords, X, refine=True)
        stable = sb.stability(fit, coords, X).scores > 0.9
        dropped = [[i] for i in np.random.default_rng(FIRST_SEED).choice(len(X), 5, replace=False)]
        others = parallel(name, partial(refined_without, name), dropped)
        kept = np.array([correlations(fit.sources, each).max(axis=1) for each in others])
        least = f"{kept[:, stable].min():.4f}" if stable.any() else ""
        row(name, X.shape[1], np.sum(kept > 0.9, axis=1).mean(), stable.sum(), least)


if __name__ == "__main__":
    run(__doc__, calibration, surveys, sites_needed, one_row)
