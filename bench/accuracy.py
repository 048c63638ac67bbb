"""refine=True on simulated fields: its error, wrong cells, and its standard errors."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import spbss_ext as sb
from designs import diamond, nested_squares
from runner import header, row, run, size
from spbss_ext import Matern
from studies import parallel, random_mixing, replicates, with_noise, with_wrong_cells


def ring(inner: float, outer: float) -> sb.Ring:
    return sb.Ring(inner, outer, closed=True)


# Those of sections 5.2 and 5.3, and those of 5.4 scaled to unit spacing.
PAPER = {
    **{f"B({r})": [sb.Ball(r)] for r in (1, 2, 3, 5)},
    **{f"R({r - 1},{r})": [ring(r - 1, r)] for r in (2, 3, 5)},
    **{f"G({r})": [sb.Gauss(r)] for r in (1, 2, 3)},
    "B(1), R(1,2)": [sb.Ball(1), ring(1, 2)],
    "B(1), B(3), B(5)": [sb.Ball(r) for r in (1, 3, 5)],
    "R(0,1), R(2,3), R(4,5)": [ring(r - 1, r) for r in (1, 3, 5)],
}
SPOILS = ((0.002, 10), (0.02, 10), (0.02, 3), (0.02, 1))  # share of the rows, size of the error
PLAIN = [Matern(2, 1), Matern(1, 1), Matern(0.25, 1)]


def settings() -> dict[str, tuple[np.ndarray, list[Matern]]]:
    rng = np.random.default_rng(0)
    uniform = rng.uniform(0, 1000**0.5, (1000, 2))
    clustered = np.repeat(uniform[:40], 25, axis=0) + rng.normal(0, 1, (1000, 2))
    ten = [Matern(k, phi) for k in (0.25, 0.5, 1, 1.5, 2.5) for phi in (0.5, 1.7)]
    return {
        "smooth": (uniform, [Matern(6, 1.2), Matern(1, 1.5), Matern(0.25, 1)]),
        "rough": (uniform, [Matern(0.5, 3), Matern(0.35, 1), Matern(0.15, 0.7)]),
        "nugget": (
            uniform,
            [Matern(2, 1.5, 0.8, 0.2), Matern(1, 1, 0.7, 0.3), Matern(0.5, 1, 0.5, 0.5)],
        ),
        "clustered sites": (clustered, PLAIN),
        "lattice": (diamond(22), PLAIN),
        "non-Gaussian": (uniform, PLAIN),
        "two scales, not Matérn": (uniform, PLAIN),
        "p = 10": (uniform, ten),
    }


def log_normal(Z: np.ndarray, sigma: float) -> np.ndarray:
    return np.expm1(sigma * Z - sigma**2 / 2) / np.expm1(sigma**2) ** 0.5


def cramer_rao(covariances: list[np.ndarray]) -> float:
    """Return the least mean squared MDI of an unbiased estimator, for Gaussian fields."""
    n, p = len(covariances[0]), len(covariances)
    inverses = [cho_solve(cho_factor(K + 1e-10 * np.eye(n)), np.eye(n)) for K in covariances]
    a = np.array([[np.sum(inverse * K) / n for K in covariances] for inverse in inverses])
    off = ~np.eye(p, dtype=bool)
    return float(np.sum(a.T[off] / ((a * a.T)[off] - 1)) / (n * (p - 1)))


def squared_errors(coords: np.ndarray, Z: np.ndarray) -> list[float]:
    fits = [sb.jd_sbss(coords, Z, k) for k in (*PAPER.values(), "auto")]
    fits.append(sb.jd_sbss(coords, Z, refine=True))
    return [sb.mdi(fit.unmixing, np.eye(Z.shape[1])) ** 2 for fit in fits]


def refine() -> None:
    count, ratios = size(100, 1), []
    header("setting", "paper's best", "its MDI²", "auto", "refined", "ratio", "Cramér-Rao")
    for name, (coords, models) in list(settings().items())[size(0, 5) : size(None, 7)]:
        draws, h = replicates(coords, models, count), cdist(coords, coords)
        K = [model(h) for model in models]
        if name == "non-Gaussian":  # log-normal margins; the bound is for the same covariances
            draws = [log_normal(Z, 0.8) for Z in draws]
            K = [np.expm1(0.64 * each) / np.expm1(0.64) for each in K]
        if name.startswith("two scales"):
            wide = [Matern(3, 4), Matern(3, 1), Matern(3, 2)]
            pairs = zip(draws, replicates(coords, wide, count, seed=1), strict=True)
            draws = [(a + b) / 2**0.5 for a, b in pairs]
            K = [(each + model(h)) / 2 for each, model in zip(K, wide, strict=True)]
        *paper, auto, refined = parallel(name, partial(squared_errors, coords), draws).mean(axis=0)
        ratios.append(refined / min(paper))
        best = list(PAPER)[int(np.argmin(paper))]
        row(name, best, min(paper), auto, refined, f"{ratios[-1]:.2f}", cramer_rao(K))
    print(f"\ngeometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")


MIXING = np.array([[1, 0.5, -2], [0.3, 2, 1], [-1, 1, 0.7]])


def covered(coords: np.ndarray, refined: bool, noise: float, Z: np.ndarray) -> Any:
    p = Z.shape[1]
    mixing = MIXING if p == 3 else random_mixing(p, np.random.default_rng(0))
    X, truth = Z @ mixing.T, np.linalg.inv(mixing)
    if noise:  # the true components then hold some noise too, and are scaled to variance 1
        sizes = noise * np.linalg.norm(mixing, axis=1)
        X = X + sizes * np.random.default_rng(abs(hash(Z[0, 0]))).normal(size=X.shape)
        truth /= np.sqrt(1 + truth**2 @ sizes**2)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.DataWarning)  # of the small surveys
        fit = sb.jd_sbss(coords, X, ["ball:1", "ring:1:2"], refine=refined)
        standard_errors = sb.standard_errors(fit, coords)
    gain = fit.unmixing @ mixing
    order = linear_sum_assignment(np.abs(gain.T), maximize=True)[1]
    errors = fit.unmixing[order] * np.sign(gain[order].diagonal())[:, None] - truth
    return np.abs(errors) <= 1.96 * standard_errors[order]


def heavy_tailed(coords: np.ndarray, count: int) -> dict[str, list[np.ndarray]]:
    """Return draws of three kinds of field with variance 1."""
    gaussian, rng = replicates(coords, PLAIN, count), np.random.default_rng(1)
    logs = replicates(coords, [Matern(1.5, 1.5)] * 3, count, seed=1)
    averages = []
    for model in PLAIN:
        values, vectors = np.linalg.eigh(model(cdist(coords, coords)))
        shocks = rng.standard_t(5, (len(coords), count)) * 0.6**0.5
        averages.append(vectors * np.sqrt(np.maximum(values, 0)) @ (vectors.T @ shocks))
    return {
        "changing scale": [Z * np.exp(0.4 * V - 0.16) for Z, V in zip(gaussian, logs, strict=True)],
        "moving averages of t(5)": list(np.transpose(averages, (2, 1, 0))),
        "log-normal": [log_normal(Z, 0.5) for Z in gaussian],
    }


def coverage() -> None:
    rng, count = np.random.default_rng(0), size(30, 1)
    many, few = nested_squares(size(3200, 400), rng), rng.uniform(0, 500**0.5, (500, 2))
    eight = [Matern(shape, scale) for shape in (0.25, 0.5, 1, 2) for scale in (0.6, 1.4)]
    small = replicates(few, eight, size(20, 1))[: size(None, 0)]
    cases = {
        "Gaussian, very smooth to rough": replicates(many, settings()["smooth"][1], 2 * count),
        "Gaussian, of one range, refined": replicates(many, PLAIN, count),
        "the same with 20% noise, refined": replicates(many, PLAIN, count),
        **{f"{name}, refined": draws for name, draws in heavy_tailed(many, count).items()},
        "Gaussian, refined": small,
        "the same, log-normal, refined": [log_normal(Z, 0.5) for Z in small],
    }
    header("fields", "sites", "sources", "replications", "covered")
    for name, draws in cases.items():
        if draws:
            coords = few if len(draws[0]) == len(few) else many
            task = partial(covered, coords, "refined" in name, 0.2 * ("noise" in name))
            row(name, *draws[0].shape, len(draws), f"{parallel(name, task, draws).mean():.1%}")


def spoiled_errors(coords: np.ndarray, draw: tuple[int, np.ndarray]) -> list[float]:
    seed, Z = draw
    rng = np.random.default_rng(seed)
    mixing = random_mixing(Z.shape[1], rng)
    X, n = Z @ mixing.T, len(Z)
    tables = [X, *(with_wrong_cells(X, round(share * n), error, rng) for share, error in SPOILS)]
    fits = [sb.jd_sbss(coords, table, refine=True) for table in tables]
    return [fits[0].outliers.mean(), *(sb.mdi(fit.unmixing, mixing) ** 2 for fit in fits)]


def wrong_cells() -> None:
    names = (f"{share:.1%}, by {error} SD" for share, error in SPOILS)
    header("setting", "clean rows set aside", "clean", *names)
    for name, (coords, models) in list(settings().items())[: size(5, 1)]:
        draws = list(enumerate(replicates(coords, models, size(20, 1))))
        aside, *errors = parallel(name, partial(spoiled_errors, coords), draws).mean(axis=0)
        row(name, f"{aside:.2%}", *errors)


def dense_errors(sizes: tuple[int, ...], case: tuple[int, float]) -> list[tuple[float, bool]]:
    """Return the MDI for ever more rows of one noisy world, and whether the fit warned."""
    rng = np.random.default_rng(case[0])
    coords, mixing = rng.uniform(0, 181, (max(sizes), 2)), random_mixing(3, rng, case[1])
    models = [Matern(1.5, scale) for scale in (12, 7, 4)]
    X = with_noise(sb.simulate(coords, models, mixing=mixing, random_state=rng), 0.2, rng)
    found = []
    for n in sizes:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = sb.jd_sbss(coords[:n], X[:n], refine=True)
        found.append((sb.mdi(fit.unmixing, mixing), bool(caught)))
    return found


def dense() -> None:
    sizes = size((4000, 16_384, 65_536, 262_144, 1_000_000), (1000,))
    cases = list(enumerate(np.linspace(10, 1, size(10, 1)), 200))  # seeds and condition numbers
    found = parallel("dense", partial(dense_errors, sizes), cases)
    header("rows", "mean MDI", "its standard error", "worst", "warned")
    for n, (errors, warned) in zip(sizes, found.transpose(1, 2, 0), strict=True):
        spread = errors.std() / max(1, len(errors) - 1) ** 0.5
        row(f"{n:,}", errors.mean(), spread, errors.max(), int(warned.sum()))


def scene_errors(side: int, seed: int) -> list[float]:
    """Return the MDI of three fits of a scene with 1, 2 or 5% of noise."""
    rng, squares = np.random.default_rng(seed), (2 * np.pi * np.fft.fftfreq(side)) ** 2

    def matern(scale: float, shape: float) -> np.ndarray:
        spectrum = (scale**-2 + squares + squares[:, None]) ** (-(shape + 1) / 2)
        field = np.fft.ifft2(np.fft.fft2(rng.normal(size=(side, side))) * spectrum).real
        return (field - field.mean()) / field.std()

    Z = np.dstack([matern(30, 1.5), matern(15, 0.5), np.tanh(2 * matern(20, 1))])
    mixing = random_mixing(3, rng, rng.uniform(2, 6))
    X = with_noise(
        (Z / Z.std(axis=(0, 1))).reshape(-1, 3) @ mixing.T, (0.01, 0.02, 0.05)[seed % 3], rng
    )
    cube = X.reshape(Z.shape)
    fits = [sb.jd_sbss_grid(each, refine=True) for each in (cube, cube[::12, ::12])]
    return [sb.mdi(fit.unmixing, mixing) for fit in (*fits, sb.jd_sbss_grid(cube))]


def scenes() -> None:
    errors = parallel("scenes", partial(scene_errors, size(1536, 120)), range(400, size(412, 401)))
    header("fit", "mean MDI", "its standard error", "worst")
    names = ("refined, all pixels", "refined, every 12th row and column", "default, all pixels")
    for name, each in zip(names, errors.T, strict=True):
        row(name, each.mean(), each.std() / max(1, len(each) - 1) ** 0.5, each.max())


def warns_of_logarithms(kind: str, seed: int) -> bool:
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, 30, (size(900, 200), 2))
    Z = sb.simulate(coords, [*PLAIN, Matern(0.5, 2)], random_state=rng)
    mixed = Z @ random_mixing(4, rng)
    X = {
        "exp(0.3 z) of a mixture": np.exp(0.3 * mixed / mixed.std(axis=0)),
        "a mixture plus a constant": mixed - mixed.min(axis=0) + 1,
        "sums of log-normal sources": np.exp(Z / 2) @ (np.eye(4) + rng.uniform(0, 0.7, (4, 4))),
    }[kind]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sb.jd_sbss(coords, X, refine=True)
    return any("logarithms" in str(each.message) for each in caught)


def logarithms() -> None:
    header("positive variables", "surveys", "warned")
    kinds = ("exp(0.3 z) of a mixture", "a mixture plus a constant", "sums of log-normal sources")
    for kind in kinds[: size(None, 1)]:
        seeds = range(100, size(112, 101))
        row(kind, len(seeds), parallel(kind, partial(warns_of_logarithms, kind), seeds).sum())


if __name__ == "__main__":
    run(__doc__, refine, dense, scenes, wrong_cells, coverage, logarithms)
