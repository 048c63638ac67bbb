"""Gaps, skew, anisotropy and simulation, beside gstlearn."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import spbss_ext as sb
from gstlearn_peer import Gstlearn
from runner import data_file, header, row, run, size
from timing import THREADS, peak_bytes, timed, uniform_survey

MODELS = [sb.Matern(1.5, 2, 0.95, 0.05), sb.Matern(0.5, 4, 0.9, 0.1), sb.Matern(1, 1.2, 0.9, 0.1)]
MIXING = np.array([[1, 0.5, -1], [0.7, 1, 1], [-1, 1, 0.7]])


def rmse(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean((found - truth) ** 2, axis=0))


def inside(found: sb.Prediction, truth: np.ndarray) -> np.ndarray:
    low, high = found.quantile([0.05, 0.95])
    return (low <= truth) & (truth <= high)


def walker() -> None:
    """V and U, of which 195 of the 470 samples lack U, against all 78,000 true values."""
    samples = pd.read_csv(data_file("walker_sample.csv"))
    nodes = pd.read_csv(data_file("walker_exhaustive.csv.gz"))[:: size(1, 200)]
    coords, at = (each[["X", "Y"]].to_numpy(float) for each in (samples, nodes))
    X, truth = (each[["V", "U"]].to_numpy() for each in (samples, nodes))

    def ours(values: np.ndarray, policy: str, transform: str | None = None) -> np.ndarray:
        return sb.fit_field(coords, values, nan_policy=policy, transform=transform).predict(at).mean

    header("Walker Lake, RMSE", "V", "U")
    for name, found in {
        "complete rows only": ours(X, "omit"),
        "each variable alone": np.hstack([ours(column, "omit") for column in X.T]),
        '`nan_policy="partial"`': ours(X, "partial"),
        "the same, with normal scores": ours(X, "partial", "normal_scores"),
        "gstlearn, from all samples": Gstlearn(coords, X, 7).predict(at),
    }.items():
        row(name, *(f"{each:.1f}" for each in rmse(found, truth)))


def composites() -> None:
    """Babbitt, with each fifth of the holes held out: how much lies above 0.9% Cu."""
    table = pd.read_csv(data_file("babbitt.csv.gz")).dropna()[: size(None, 400)]
    coords, X = table[list("xyz")].to_numpy(), table[["CU", "NI", "S"]].to_numpy()
    holes, rest = pd.factorize(table.BHID)[0], 100 - X.sum(axis=1, keepdims=True)

    def report(name: str, copper: np.ndarray) -> None:
        means = sum(copper[:, i : len(holes) - 4 + i] for i in range(5))[:, holes[4:] == holes[:-4]]
        shares = np.mean(copper > 0.9), np.mean(means / 5 > 0.9)
        row(name, f"{copper.mean():.3f}", *(f"{share:.1%}" for share in shares))

    def drawn(values: np.ndarray, transform: str, n_neighbors: int = 32) -> np.ndarray:
        maps = np.empty((size(20, 2), *values.shape))
        for held in (holes % 5 == fold for fold in range(size(5, 1))):
            field = sb.fit_field(coords[~held], values[~held], transform=transform)
            at = held | (size(5, 1) == 1)
            maps[:, at] = field.simulate(
                coords[at], len(maps), random_state=0, n_neighbors=n_neighbors
            )
        return maps

    header("Babbitt", "mean Cu, %", "composites above 0.9%", "means of five")
    report("measured", X[None, :, 0])
    for count in size((32, 128, 400), (32,)):
        report(f"normal scores, {count} neighbours", drawn(X, "normal_scores", count)[..., 0])
    ratios = drawn(X / rest, "normal_scores", size(128, 32))
    report("ratios to the remainder, 128", 100 * ratios[..., 0] / (1 + ratios.sum(axis=2)))
    report("ilr with the remainder, 32", drawn(np.c_[np.maximum(X, 1e-3), rest], "ilr")[..., 0])


def means() -> None:
    """Local means against those of the whole survey, which models up to format 5 use with gaps."""
    table = pd.read_csv(data_file("babbitt.csv.gz")).dropna(subset="CU")[: size(None, 400)]
    coords, X = table[list("xyz")].to_numpy(), table[["CU", "NI", "S"]].to_numpy()
    X[0, 1], holes = np.nan, pd.factorize(table.BHID)[0]
    header("Babbitt, holes held out: RMSE of Cu in %", "local means", "the survey's")
    for transform in size((None, "normal_scores"), (None,)):
        errors = []
        for held in (holes % 5 == fold for fold in range(1, size(5, 2))):
            field = sb.fit_field(coords[~held], X[~held], transform=transform, nan_policy="partial")
            fields = field, replace(field, _gaps=replace(field._gaps, local=False))
            errors.append([each.predict(coords[held]).mean[:, 0] - X[held, 0] for each in fields])
        row(
            transform or "no transform",
            *(f"{x:.3f}" for x in rmse(np.hstack(errors).T, np.zeros(2))),
        )


def many_gaps() -> None:
    """Ten variables with a tenth of the cells missing, predicted at as many other locations."""
    n = size(100_000, 300)
    sites = uniform_survey(2 * n)[0]
    models = [sb.Matern(0.5 + j % 3 / 2, 1 + j, 0.9, 0.1) for j in range(size(10, 3))]
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(len(models),) * 2)
    X, truth = np.split(sb.simulate(sites, models, mixing=mixing, random_state=0), 2)
    X[rng.random(X.shape) < 0.1] = np.nan

    def job() -> None:
        start = time.perf_counter()
        field = sb.fit_field(sites[:n], X, nan_policy="partial", n_threads=THREADS)
        fitted = time.perf_counter()
        found = field.predict(sites[n:], n_threads=THREADS)
        row("fit_field, s", fitted - start)
        row("predict, s", time.perf_counter() - fitted)
        row("90% coverage", f"{inside(found, truth).mean():.1%}")

    header(f"{n:,} sites with gaps", "")
    row("peak above the inputs, MB", f"{peak_bytes(job) / 1e6:.0f}")


def skew() -> None:
    """Six metals of the moss survey in five folds, with everything refitted in each."""
    table = pd.read_csv(data_file("kola_moss.csv"))
    coords = table[["XCOO", "YCOO"]].to_numpy()
    X = table[["Ni", "Cu", "Co", "As", "Pb", "Cd"][: size(6, 2)]].to_numpy()
    folds, levels = np.random.default_rng(0).permutation(len(X)) % 5, np.arange(1, 200, 2) / 200
    header("transform", "CRPS / SD", "negative 5% bounds", "90% coverage", "in the highest tenth")
    for transform in (None, "log", "normal_scores"):
        mean, low, covered, crps = np.empty((4, *X.shape))
        for held in (folds == fold for fold in range(5)):
            found = sb.fit_field(coords[~held], X[~held], transform=transform).predict(coords[held])
            misses = X[held] - found.quantile(levels)
            crps[held] = 2 * np.mean(misses * (levels[:, None, None] - (misses < 0)), axis=0)
            mean[held], low[held] = found.mean, found.quantile(0.05)
            covered[held] = inside(found, X[held])
        shares = low < 0, covered, covered[mean >= np.quantile(mean, 0.9, axis=0)]
        score = np.mean(crps / X.std(axis=0))
        row(transform or "none", f"{score:.3f}", *(f"{each.mean():.0%}" for each in shares))


def _designs() -> Iterator[tuple[str, np.ndarray, np.ndarray, list[sb.Matern]]]:
    rng, n = np.random.default_rng(0), size(1000, 200)
    coords, at = rng.uniform(0, n**0.5, (2, n, 2))
    yield "isotropic", coords, at, MODELS

    def stretched(ratios: list[float], angles: list[list[float]]) -> list[sb.Matern]:
        pairs = zip(MODELS, angles, strict=True)
        return [replace(m, range=2.5 * m.range, ratios=ratios, angles=a) for m, a in pairs]

    yield "5:1, one direction", coords, at, stretched([0.2], [[30]] * 3)
    yield "5:1, three directions", coords, at, stretched([0.2], [[30], [100], [150]])
    collars = rng.uniform(0, 50, (n // 25, 2))
    holes = np.c_[np.repeat(collars, 25, axis=0), np.tile(np.arange(25) / 4, n // 25)]
    at = rng.uniform(0, [50, 50, 6], (n, 3))
    yield "10:1, in 40 holes", holes, at, stretched([1, 0.1], [[0, 0, 0]] * 3)


def anisotropy() -> None:
    """Ten surveys of 1,000 sites for each design, against global kriging with the true model."""
    header("RMSE / the true model's", "default", "refined", "isotropic", "gstlearn", "coverage")
    for name, coords, at, models in _designs():
        n, count, errors, covered = len(coords), size(10, 1), [], []
        for Z in np.hsplit(sb.simulate(np.r_[coords, at], models * count, random_state=1), count):
            X, truth = np.split(Z @ MIXING.T, [n])
            found = sb.fit_field(coords, X).predict(at)
            means = [
                sb.ordinary_kriging(coords, Z[:n], at, models, n_neighbors=n)[0] @ MIXING.T,
                found.mean,
                sb.fit_field(coords, X, refine=True).predict(at).mean,
                sb.fit_field(coords, X, anisotropy=None).predict(at).mean,
            ]
            if coords.shape[1] == 2:
                means.append(Gstlearn(coords, X, 0.7, directions=4).predict(at, 32))
            errors.append([np.mean((each - truth) ** 2) for each in means])
            covered.append(inside(found, truth).mean())
        best, *others = np.sqrt(np.mean(errors, axis=0))
        cells = [f"{each / best:.3f}" for each in others]
        row(name, *[*cells, ""][:4], f"{np.mean(covered):.1%}")


def drillholes() -> None:
    """The logarithms of the Tom Zone's three grades, with each fifth of the holes held out."""
    table = pd.read_csv(data_file("tom_zone.csv.gz")).dropna()[:: size(1, 8)]
    coords, X = table[list("xyz")].to_numpy(), np.log(table[["Ag", "Pb", "Zn"]].to_numpy())
    folds = pd.factorize(table.hole)[0] % 5
    cases = [(a, search) for a in (None, "auto") for search in ("nearest", "spread")]
    means, covered = np.empty((2, len(cases) + 1, *X.shape))
    for held in (folds == fold for fold in range(5)):
        fields = {a: sb.fit_field(coords[~held], X[~held], anisotropy=a) for a in (None, "auto")}
        for i, (a, search) in enumerate(cases):
            found = fields[a].predict(coords[held], search=search)
            means[i, held], covered[i, held] = found.mean, inside(found, X[held])
        means[-1, held] = Gstlearn(coords[~held], X[~held], 8).predict(coords[held], 32)
    scores = [f"{np.mean(rmse(each, X) / X.std(axis=0)):.3f}" for each in means]
    header("Tom Zone: anisotropy, search", "RMSE / SD", "90% coverage")
    for i, (a, search) in enumerate(cases):
        row(f"{a}, {search}", scores[i], f"{covered[i].mean():.0%}")
    row("gstlearn, isotropic, nearest", scores[-1], "")


def grades() -> None:
    """The Tom Zone's Zn in per cent, with each fifth of the holes held out."""
    table = pd.read_csv(data_file("tom_zone.csv.gz")).dropna()[:: size(1, 8)]
    coords, X = table[list("xyz")].to_numpy(), table[["Zn"]].to_numpy()
    folds = pd.factorize(table.hole)[0] % 5
    header("Tom Zone, Zn: transform", "mean / the samples'", "above 100%", "RMSE", "90% coverage")
    for transform in (None, "log", "normal_scores"):
        means, covered = np.empty((2, *X.shape))
        for held in (folds == fold for fold in range(5)):
            found = sb.fit_field(coords[~held], X[~held], transform=transform).predict(coords[held])
            means[held], covered[held] = found.mean, inside(found, X[held])
        cells = f"{means.mean() / X.mean():.2f}", f"{np.mean(means > 100):.0%}", rmse(means, X)[0]
        row(transform or "none", *cells, f"{covered.mean():.0%}")


def satellite() -> None:
    """Heaton and others' test: land temperatures under clouds, from the cloudless pixels."""
    table = pd.read_csv(data_file("heaton_satellite.csv.gz")).dropna(subset="TrueTemp")
    table = table[:: size(1, 101)]
    known, coords = table.MaskTemp.notna().to_numpy(), table[["Lon", "Lat"]].to_numpy()
    values, truth = (table.TrueTemp.to_numpy()[rows, None] for rows in (known, ~known))
    header("satellite: anisotropy, search, neighbours", "RMSE", "90% coverage")
    for a in (None, "auto"):
        field = sb.fit_field(coords[known], values, anisotropy=a)
        for search, count in (("nearest", 32), ("nearest", 128), ("spread", 32), ("spread", 128)):
            found = field.predict(coords[~known], n_neighbors=count, search=search)
            score, covered = rmse(found.mean, truth)[0], inside(found, truth).mean()
            row(f"{a}, {search}, {count}", f"{score:.2f}", f"{covered:.0%}")


def simulation() -> None:
    """Twenty realisations of three variables at 50,000 nodes, from 1,000 samples."""
    coords, count = uniform_survey(size(1000, 100))[0], size(20, 2)
    X = sb.simulate(coords, MODELS, mixing=MIXING, random_state=0)
    shape = size((250, 200), (20, 20))
    at = np.indices(shape).reshape(2, -1).T * coords.max() / shape[0]
    field, peer = sb.fit_field(coords, X), Gstlearn(coords, X, 0.7)
    mean = field.predict(at).mean
    jobs = {
        "two threads": lambda: field.simulate(at, count, n_threads=THREADS),
        "one thread": lambda: field.simulate(at, count, n_threads=1),
        "gstlearn, 32 neighbours": lambda: peer.simulate(at, count, 32),
    }
    header("conditional simulation", "seconds", "relative", "spread about our kriging")
    first = 0.0
    for name, job in jobs.items():
        seconds, drawn = timed(job, repeat=1 if "gstlearn" in name else 3)
        first = first or seconds
        row(name, seconds, f"{seconds / first:.1f}", f"{np.std(drawn - mean):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.DataWarning)  # negative predictions are what is compared
    run(
        __doc__,
        walker,
        means,
        composites,
        many_gaps,
        skew,
        anisotropy,
        drillholes,
        grades,
        satellite,
        simulation,
    )
