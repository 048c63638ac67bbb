"""Prediction against kriging each variable alone."""

import time
from dataclasses import astuple
from functools import partial

import numpy as np
from scipy.spatial.distance import pdist

import spbss_ext as sb
from runner import data_file, header, row, run, size
from timing import THREADS, check, moss, peak_bytes, timed, uniform_survey


def simulated() -> None:
    """Twenty surveys of 2,000 sites, each predicting 1,000 more."""
    sites = uniform_survey(3000)[0]
    models = [sb.Matern(2, 1.5, 0.9, 0.1), sb.Matern(0.5, 2, 0.9, 0.1), sb.Matern(1, 0.5, 0.7, 0.3)]
    mixing = np.array([[1, 0.5, -1], [0.7, 1, 1], [-1, 1, 0.7]])
    coords, at, scores, fitted = sites[:2000], sites[2000:], [], []
    for Z in np.hsplit(sb.simulate(sites, models * size(20, 1), random_state=0), size(20, 1)):
        X, truth = np.split(Z @ mixing.T, [2000])
        field = sb.fit_field(coords, X)
        found = field.predict(at)
        alone = np.hstack([sb.fit_field(coords, column).predict(at).mean for column in X.T])
        inside = np.abs(found.mean - truth) < 1.6449 * found.std
        scores.append(
            [np.mean(v) for v in ((found.mean - truth) ** 2, (alone - truth) ** 2, inside)]
        )
        order = np.abs(field.separation.unmixing @ mixing).argmax(axis=0)
        fitted.append([astuple(field.models[j]) for j in order])
    ours, theirs, coverage = np.mean(scores, axis=0)
    header("MSE, fit_field", "MSE, each variable alone", "90% coverage")
    row(ours, theirs, f"{coverage:.1%}")
    header("true shape, range, sill, nugget", "median estimate")
    for model, estimate in zip(models, np.median(fitted, axis=0), strict=True):
        row(*(", ".join(f"{v:.2g}" for v in values) for values in (astuple(model), estimate)))


def gstools_alone(coords: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Global ordinary kriging, with an exponential model and nugget fitted to the variogram."""
    import gstools as gs

    mean, scale, reach = values.mean(), values.std(), pdist(coords).max() / 2
    z = (values - mean) / scale
    h, gamma, counts = gs.vario_estimate(coords.T, z, np.linspace(0, reach, 16), return_counts=True)
    model = gs.Exponential(dim=2, len_scale=reach / 4)
    model.set_arg_bounds(len_scale=[reach / 100, 10 * reach])
    model.fit_variogram(h[counts > 0], gamma[counts > 0], weights="inv", max_eval=20_000)
    kriging = gs.krige.Ordinary(model, coords.T, z, pseudo_inv=False)
    return mean + scale * kriging(at.T, return_var=False)


def real() -> None:
    """Ten folds, with everything refitted in each. The score is the mean of RMSE / SD."""
    weather = np.loadtxt(data_file("veneto_weather.csv"), delimiter=",", skiprows=1)
    header("data", "fit_field", "refine=True", "GSTools, alone", "90% coverage")
    surveys = {"moss": moss(), "Veneto": (weather[:, :2] / 1e3, weather[:, 2:])}
    for name, (coords, variables) in list(surveys.items())[size(0, 1) :]:
        X = variables[:, : size(None, 2)]
        plain, refined = (
            sb.fit_field(coords, X, refine=r).cross_validate(refit=True) for r in (False, True)
        )
        alone = np.empty_like(X)
        for fold in range(10):
            held = plain.folds == fold
            for j in range(X.shape[1]):
                alone[held, j] = gstools_alone(coords[~held], X[~held, j], coords[held])
        errors = plain.rmse, refined.rmse, np.sqrt(np.mean((alone - X) ** 2, axis=0))
        row(
            name,
            *(f"{np.mean(e / X.std(axis=0)):.3f}" for e in errors),
            f"{plain.coverage.mean():.1%}",
        )


def pykrige() -> None:
    from pykrige.ok import OrdinaryKriging

    coords, X = uniform_survey(size(5000, 500), 1)
    at = np.random.default_rng(1).uniform(0, len(X) ** 0.5, (size(50_000, 500), 2))
    ours, found = timed(
        sb.ordinary_kriging, coords, X[:, 0], at, sb.Matern(0.5, 3, 1, 0.1), n_threads=THREADS
    )
    parameters = {"psill": 1.0, "range": 9.0, "nugget": 0.1}  # its range is three of ours
    built = OrdinaryKriging(*coords.T, X[:, 0], "exponential", parameters)
    header("5,000 sites, 50,000 targets", "seconds", "relative")
    row("ordinary_kriging", ours, "1x")
    for backend in ("C", "loop"):
        theirs, expected = timed(
            built.execute, "points", *at.T, backend=backend, n_closest_points=32, repeat=2
        )
        check(np.array(found), np.array(expected), 1e-7)
        row(f"PyKrige {backend}, without its setup", theirs, f"{theirs / ours:.0f}x")


def million() -> None:
    coords, X = uniform_survey(size(1_000_000, 2000))
    at = np.random.default_rng(1).uniform(0, len(X) ** 0.5, coords.shape)

    def job(anisotropy: str | None) -> None:
        start = time.perf_counter()
        field = sb.fit_field(coords, X, anisotropy=anisotropy, n_threads=THREADS)
        fitted = time.perf_counter()
        assert np.isfinite(field.predict(at, n_threads=THREADS).std).all()
        row("fit_field, s", fitted - start)
        row("predict, s", time.perf_counter() - fitted)

    for anisotropy in (None, "auto"):  # the waves each have a direction of their own
        header(f"a million to a million, p = 10, {anisotropy=}", "")
        row("peak above the inputs, MB", f"{peak_bytes(partial(job, anisotropy)) / 1e6:.0f}")


if __name__ == "__main__":
    run(__doc__, simulated, real, pykrige, million)
