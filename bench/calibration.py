"""Whether means and intervals are right: with ties, detection limits, and few sites."""

import contextlib
import io
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spbss_ext as sb
from runner import data_file, header, row, run, size
from spbss_ext.__main__ import main
from studies import parallel

MODELS = [sb.Matern(0.5, 10, 0.85, 0.15), sb.Matern(1.5, 4, 0.9, 0.1)]
TELLUS = ["As", "Pb", "Ni", "Zn", "Cu", "Cr", "Sr", "Rb"]
FIRST_SEED = 100  # the methods were developed on seeds below that


def tied_means(share: float, seed: int) -> list[float]:
    """Return the mean of the samples, of the map and of realisations, for a cut log-normal."""
    rng = np.random.default_rng(seed)
    coords, at = rng.uniform(0, 100, (600, 2)), rng.uniform(0, 100, (size(4000, 200), 2))
    X = np.exp(sb.simulate(coords, MODELS, mixing=[[1, 0.3], [0.5, 0.8]], random_state=rng))
    X[X[:, 0] < np.quantile(X[:, 0], share), 0] = 0
    field = sb.fit_field(coords, X, transform="normal_scores")
    maps = field.simulate(at, size(20, 2), random_state=0)
    return [X[:, 0].mean(), field.predict(at).mean[:, 0].mean(), maps[..., 0].mean()]


def ties() -> None:
    """Ten surveys of 600 sites, with the lowest values of one variable set to zero."""
    header("zeros", "map / samples", "least, greatest", "realisations / samples")
    for share in size((0.5, 0.8, 0.9), (0.8,)):
        seeds = range(FIRST_SEED, FIRST_SEED + size(10, 1))
        samples, *ours = np.transpose(parallel("ties", partial(tied_means, share), seeds))
        maps, realisations = ours / samples
        spread = f"{maps.min():.2f}, {maps.max():.2f}"
        row(f"{share:.0%}", f"{maps.mean():.2f}", spread, f"{realisations.mean():.2f}")


def tellus(elements: list[str]) -> tuple[np.ndarray, np.ndarray]:
    columns = ["Easting", "Northing", *(f"{name}_mgkg" for name in elements)]
    table = pd.read_csv(data_file("surveys/tellus2013.csv"))[columns]
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    values = values[(values > 0).all(axis=1)]
    return values[:, :2], values[:, 2:]


def limits() -> None:
    """Tellus stream sediments with a limit at the 80% point, from a quarter of the sites."""
    coords, X = tellus(TELLUS[:3])
    cuts, shares = np.quantile(X, 0.8, axis=0), []
    for seed in range(FIRST_SEED, FIRST_SEED + size(5, 1)):
        fitted = np.random.default_rng(seed).permutation(len(X)) < len(X) // size(4, 20)
        field = sb.fit_field(coords[fitted], np.maximum(X, cuts)[fitted], transform="normal_scores")
        chances = field.predict(coords[~fitted]).exceedance(cuts)
        shares.append([chances.mean(axis=0), (cuts < X[~fitted]).mean(axis=0)])
    header("above the limit", *TELLUS[:3])
    for name, values in zip(("predicted", "true"), np.mean(shares, axis=0), strict=True):
        row(name, *(f"{value:.1%}" for value in values))


def real_sets() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the sites and the logarithms of some variables of five surveys."""
    coords, X = tellus(TELLUS)
    yield "Tellus", coords, np.log(X)
    for name, file, columns in [
        ("moss", "kola_moss", "XCOO YCOO Ni Cu Pb Al Mg Na"),
        ("GEMAS", "gemas", "Xcoord Ycoord Al Ca Fe K Ti"),
        ("Meuse", "meuse_all", "x y copper lead zinc"),
        ("Windarling", "windarling", "Easting Northing Fe P SiO2 Al2O3"),
    ]:
        values = pd.read_csv(data_file(f"{file}.csv"))[columns.split()].dropna().to_numpy(float)
        yield name, values[:, :2], np.log(values[:, 2:])


def command_rmse(coords: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return the cross-validated RMSE that spbss predict prints."""
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "samples.csv"
        names = ["x", "y", *(f"v{j}" for j in range(X.shape[1]))]
        pd.DataFrame(np.c_[coords, X], columns=names).to_csv(path, index=False)
        words = ["predict", path, "--coords", "x", "y", "--at", path, "--cross-validate"]
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
            main([*map(str, words), "--no-report", "--out", f"{folder}/map.csv"])
    lines = printed.getvalue().splitlines()[1 : 1 + X.shape[1]]
    return np.array([float(line.split()[1]) for line in lines])


def small_scores(coords: np.ndarray, X: np.ndarray, n: int, seed: int) -> list[float]:
    """Fit n random sites. Return coverage and RMSE / SD at others, and the command's estimate."""
    sites, others = np.split(np.random.default_rng(seed).permutation(len(X))[: n + 1000], [n])
    predicted = sb.fit_field(coords[sites], X[sites]).predict(coords[others])
    errors, sd = predicted.mean - X[others], X.std(axis=0)
    return [
        np.mean(np.abs(errors) < 1.6449 * predicted.std),
        np.mean(np.sqrt(np.mean(errors**2, axis=0)) / sd),
        np.mean(command_rmse(coords[sites], X[sites]) / sd),
    ]


def small() -> None:
    """Twenty random surveys of each size from each of five real sets, judged at the other sites."""
    header("sites, data", "90% coverage", "RMSE / SD", "the command's cross-validation")
    seeds = range(FIRST_SEED, FIRST_SEED + size(20, 1))
    for n in size((30, 50), (30,)):
        scores = {
            name: np.mean(parallel(name, partial(small_scores, coords, X, n), seeds), axis=0)
            for name, coords, X in list(real_sets())[: size(5, 1)]
        }
        scores["all"] = np.mean(list(scores.values()), axis=0)
        for name, (coverage, true, estimated) in scores.items():
            row(f"{n}, {name}", f"{coverage:.1%}", f"{true:.3f}", f"{estimated:.3f}")


def relative_errors(coords: np.ndarray, X: np.ndarray, n: int, seed: int) -> list[float]:
    sites, others = np.split(np.random.default_rng(seed).permutation(len(X))[: n + 1000], [n])

    def predicted(values: np.ndarray, refine: bool = False) -> np.ndarray:
        return (
            sb.fit_field(coords[sites], values[sites], refine=refine).predict(coords[others]).mean
        )

    means = predicted(X), predicted(X, True), np.hstack([predicted(column) for column in X.T])
    return [np.mean(np.sqrt(np.mean((each - X[others]) ** 2, 0)) / X.std(0)) for each in means]


def alone() -> None:
    """Ten surveys of the logarithms of eight Tellus elements, against each variable alone."""
    _, coords, X = next(real_sets())
    header("sites", "RMSE / that of each variable alone", "with refine=True")
    for n in size((50, 100, 200), (50,)):
        job = partial(relative_errors, coords, X[:, : size(8, 2)], n)
        *ours, theirs = np.mean(
            parallel("alone", job, range(FIRST_SEED, FIRST_SEED + size(10, 1))), axis=0
        )
        row(n, *(f"{each / theirs:.3f}" for each in ours))


warnings.simplefilter("ignore", sb.SBSSWarning)  # the figures are what is judged here

if __name__ == "__main__":
    run(__doc__, ties, limits, small, alone)
