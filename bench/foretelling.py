"""Whether cross-validation and the predicted errors foretell the errors of a map."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import spbss_ext as sb
from runner import data_file, header, row, run, size

N_SITES = 400


@cache
def walker_lake() -> tuple[np.ndarray, np.ndarray]:
    table = pd.read_csv(data_file("walker_exhaustive.csv.gz"))
    return table[["X", "Y"]].to_numpy(float), table[["V"]].to_numpy()


def sites_of(design: str, corner: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return sites in the rectangle from the origin to a corner."""
    if design == "even":
        return rng.uniform(0, corner, (N_SITES, 2))
    if design == "clusters":
        centres = rng.uniform(0, corner, (40, 2))
        return centres.repeat(N_SITES // 40, axis=0) + rng.normal(0, 3, (N_SITES, 2))
    headings = rng.uniform(0, 7, (16, 1)) + np.cumsum(rng.normal(0, 0.2, (16, N_SITES // 8)), 1)
    steps = 2 * np.stack([np.cos(headings), np.sin(headings)], axis=2)
    return (rng.uniform(0, corner, (16, 1, 2)) + np.cumsum(steps, axis=1)).reshape(-1, 2)


def foretold_errors(design: str, seed: int) -> list[float]:
    """Return the RMSE of random folds and of matched ones, over that of the map."""
    from scipy.spatial import KDTree

    (nodes, values), rng = walker_lake(), np.random.default_rng(seed)
    gaps, rows = KDTree(nodes).query(sites_of(design, nodes.max(axis=0), rng))
    rows, at = np.unique(rows[gaps < 1]), rng.choice(len(nodes), 5000, replace=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.SBSSWarning)  # of negative predictions
        field = sb.fit_field(nodes[rows], values[rows])
        true = np.sqrt(np.mean((field.predict(nodes[at]).mean - values[at]) ** 2))
    return [field.cross_validate(targets=each).rmse[0] / true for each in (None, nodes)]


def folds() -> None:
    header("sites", "random folds", "matched folds", "their least", "their greatest")
    for design in ("clusters", "tracks", "even"):
        ratios = np.array([foretold_errors(design, seed) for seed in range(size(20, 1))])
        row(design, *ratios.mean(axis=0), ratios[:, 1].min(), ratios[:, 1].max())


def moss() -> None:
    table = pd.read_csv(data_file("kola_moss.csv"))
    coords, logs = table[["XCOO", "YCOO"]].to_numpy(float), np.log(table.loc[:, "Ag":"Zn"])
    shown, values = logs.columns.get_indexer(["Cu", "Ni"]), logs.to_numpy()
    header("root mean square of held-out z", "Cu", "Ni", "median of 31")
    for name, estimator in {
        "default": None,
        "jd_sbss": sb.jd_sbss,
        "factor": sb.factor_sbss,
    }.items():
        squares = []
        for test in np.split(np.random.default_rng(0).permutation(594), 3)[: size(3, 1)]:
            train = np.delete(coords, test, axis=0), np.delete(values, test, axis=0)
            fit = estimator and estimator(*train)
            found = sb.fit_field(*train, separation=fit).predict(coords[test])
            squares.append(((found.mean - values[test]) / found.std) ** 2)
        z = np.sqrt(np.mean(squares, axis=(0, 1)))
        row(name, *z[shown], np.median(z))


if __name__ == "__main__":
    run(__doc__, folds, moss)
