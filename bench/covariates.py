"""Prediction from what is known at the targets, and published tests, beside gstlearn."""

import warnings

import gstlearn as gl
import numpy as np
import pandas as pd
from scipy.stats import norm

import spbss_ext as sb
from gstlearn_peer import Gstlearn, external_drift
from prediction import gstools_alone
from runner import data_file, header, row, run, size
from timing import THREADS, timed


def rmse(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((found - truth) ** 2)))


def drift() -> None:
    """Ten folds with everything refitted in each: the default folds, and five deals of them."""
    scotland = pd.read_csv(data_file("scotland.csv")).dropna()
    meuse = pd.read_csv(data_file("meuse_covariates.csv"))
    river = pd.DataFrame({"root": np.sqrt(meuse.dist), "ffreq": meuse.ffreq.astype("category")})
    header("RMSE", "without covariates", "with them", "90% coverage", "gstlearn")
    for name, table, values, covariates, lag in [
        ("Scotland, temperature", scotland, scotland.temp, scotland[["elev"]], 10),
        ("Meuse, ln zinc", meuse, np.log(meuse.zinc), river, 100),
    ]:
        coords, z = table[["x", "y"]].to_numpy(float), values.to_numpy()
        design = pd.get_dummies(covariates, drop_first=True).to_numpy(float)
        fields = sb.fit_field(coords, z), sb.fit_field(coords, z, covariates=covariates)
        scores = []
        for seed in range(size(5, 1)):
            plain, ours = (
                f.cross_validate(size(10, 2), refit=True, random_state=seed) for f in fields
            )
            peer = np.empty(len(z))
            for held in (ours.folds == fold for fold in np.unique(ours.folds)):
                training = coords[~held], z[~held], design[~held]
                peer[held] = external_drift(*training, coords[held], design[held], lag)
            scores.append([plain.rmse[0], ours.rmse[0], ours.coverage[0], rmse(peer, z)])
        for deals, chosen in {"default folds": scores[:1], "five deals": scores}.items():
            without, with_them, coverage, theirs = np.mean(chosen, axis=0)
            cells = f"{without:.3f}", f"{with_them:.3f}", f"{coverage:.1%}", f"{theirs:.3f}"
            row(f"{name}, {deals}", *cells)


def walker_lake() -> tuple[pd.DataFrame, pd.DataFrame]:
    return tuple(pd.read_csv(data_file(f"walker_{n}")) for n in ("sample.csv", "exhaustive.csv.gz"))


def known() -> None:
    """Walker Lake's U at all 78,000 nodes, with V known there."""
    samples, nodes = walker_lake()
    nodes = nodes[:: size(1, 200)]
    at, truth = nodes[["X", "Y"]], nodes.U.to_numpy()
    header("Walker Lake, U", "RMSE", "with V known", "90% coverage", "time / that without")
    for transform in (None, "normal_scores"):
        options = {"nan_policy": "partial", "transform": transform}
        field = sb.fit_field(samples[["X", "Y"]], samples[["V", "U"]], **options)
        before, plain = timed(field.predict, at, n_threads=THREADS, repeat=3)
        after, ours = timed(field.predict, at, known=nodes[["V"]], n_threads=THREADS, repeat=3)
        low, high = ours.quantile([0.05, 0.95])[..., 1]
        errors = (f"{rmse(each.mean[:, 1], truth):.0f}" for each in (plain, ours))
        covered = np.mean((low <= truth) & (truth <= high))
        row(transform or "no transform", *errors, f"{covered:.0%}", f"{after / before:.2f}")
    both = samples.dropna(subset="U")
    arrays = both[["X", "Y"]], both.U, both[["V"]], at, nodes[["V"]]
    peer = external_drift(*(each.to_numpy(float) for each in arrays), 7)
    row("gstlearn, V as external drift", "", f"{rmse(peer, truth):.0f}", "", "")


def blocks() -> None:
    """The mean of Walker Lake's V over blocks of 10 x 10 nodes, from 100 realisations at 5 x 5."""
    samples, nodes = walker_lake()
    coords, V = samples[["X", "Y"]].to_numpy(float), samples[["V"]].to_numpy()
    nx, ny = size((26, 30), (3, 3))
    truth = nodes.pivot(index="Y", columns="X", values="V").to_numpy()[: 10 * ny, : 10 * nx]
    truth = truth.reshape(ny, 10, nx, 10).mean(axis=(1, 3)).ravel()
    at = np.indices((5 * ny, 5 * nx)).reshape(2, -1).T[:, ::-1] * 2 + 1.5
    maps = sb.fit_field(coords, V, transform="normal_scores").simulate(at, 100, random_state=0)
    averages = maps.reshape(-1, ny, 5, nx, 5).mean(axis=(2, 4)).reshape(100, -1)
    grid = gl.DbGrid.create([nx, ny], [10, 10], [5.5, 5.5])
    mean, std = Gstlearn(coords, V, 7).predict_blocks(grid, 32)
    levels = (np.arange(100)[:, None] + 0.5) / 100
    header("blocks of V", "RMSE", "CRPS", "90% coverage")
    for name, quantiles in {
        "averages of realisations": np.sort(averages, axis=0),
        "gstlearn, block kriging": mean + std * norm.ppf(levels),
    }.items():
        misses = truth - quantiles
        crps = 2 * np.mean(misses * (levels - (misses < 0)))
        low, high = np.quantile(quantiles, [0.05, 0.95], axis=0)
        covered = np.mean((low <= truth) & (truth <= high))
        row(name, f"{rmse(quantiles.mean(axis=0), truth):.1f}", f"{crps:.1f}", f"{covered:.0%}")


def comparisons() -> None:
    """The two Spatial Interpolation Comparisons, on their official splits."""
    header("RMSE", "ours", "90% coverage", "with normal scores", "gstlearn", "GSTools")
    for name, column, lag in [
        ("97", "rainfall", 1e4),
        ("2004", "dayx", 2e4),
        ("2004", "joker", 2e4),
    ]:
        table = pd.read_csv(data_file(f"sic{name}.csv"))
        training, coords = table.train.to_numpy() == 1, table[["x", "y"]].to_numpy(float)
        sites, at = coords[training], coords[~training]
        values, truth = (table[[column]].to_numpy(float)[rows] for rows in (training, ~training))
        ours = sb.fit_field(sites, values).predict(at)
        others = [
            sb.fit_field(sites, values, transform="normal_scores").predict(at).mean,
            Gstlearn(sites, values, lag).predict(at),
            gstools_alone(sites, values[:, 0], at)[:, None],
        ]
        covered = np.mean(np.abs(ours.mean - truth) < 1.6449 * ours.std)
        errors = [f"{rmse(each, truth):.2f}" for each in (ours.mean, *others)]
        row(f"SIC{name}, {column}", errors[0], f"{covered:.0%}", *errors[1:])


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.DataWarning)  # the figures are what is judged here
    run(__doc__, drift, known, blocks, comparisons)
