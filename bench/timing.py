"""What the benchmarks share: test data, timing and memory."""

import multiprocessing
import re
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import helmert

import spbss_ext as sb
from runner import data_file, size

THREADS = 2


def uniform_survey(n: int, p: int = 10, d: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Return sites of unit density, with mixed noisy waves of different lengths."""
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, n ** (1 / d), (n, d))
    return coords, waves_at(coords, p, rng)


def towns(n: int, p: int = 10) -> tuple[np.ndarray, np.ndarray]:
    """Return such a survey with half of its sites moved into 50 towns of different sizes."""
    rng = np.random.default_rng(0)
    coords, town = rng.uniform(0, n**0.5, (n, 2)), rng.integers(0, 50, n // 2)
    centres, spreads = rng.uniform(0, n**0.5, (50, 2)), np.geomspace(0.004, 0.04, 50) * n**0.5
    coords[: n // 2] = rng.normal(centres[town], spreads[town, None])
    return coords, waves_at(coords, p, rng)


def waves_at(coords: np.ndarray, p: int, rng: np.random.Generator) -> np.ndarray:
    directions = np.random.default_rng(1).normal(size=(coords.shape[1], p))
    directions *= np.geomspace(0.1, 1.5, p) / np.linalg.norm(directions, axis=0)
    fields = np.sin(coords @ directions) + 0.5 * rng.normal(size=(len(coords), p))
    return fields @ np.random.default_rng(2).normal(size=(p, p))


def matern_models(p: int) -> list[sb.Matern]:
    shapes, ranges = (0.25, 0.5, 1, 1.5, 2), (1, 3, 2, 5)
    return [sb.Matern(k, r, 1, (r - 1) / 20) for r in ranges for k in shapes][:p]


def matern_survey(n: int, p: int, heavy: bool = False) -> tuple[np.ndarray, ...]:
    """Return sites, mixed Matérn fields and the mixing. If `heavy`, scales change with place."""
    coords, mixing = uniform_survey(n, 1)[0], np.random.default_rng(2).normal(size=(p, p))
    Z = sb.simulate(coords, matern_models(p), random_state=0)
    if heavy:
        Z *= np.exp(0.5 * sb.simulate(coords, [sb.Matern(1.5, 2)] * p, random_state=1))
    mixing /= Z.std(axis=0)
    return coords, Z @ mixing.T, mixing


def matern_scene(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a square raster of four mixed periodic Matérn fields, and the mixing."""
    rng = np.random.default_rng(0)
    squares = (2 * np.pi) ** 2 * (np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2)
    mixing, cube = rng.normal(size=(4, 4)), np.zeros((side, side, 4))
    for column, shape, scale in zip(mixing.T, (0.5, 1, 1.5, 0.3), (30, 10, 4, 3), strict=True):
        amplitudes = (scale**-2 + squares) ** (-(shape + 1) / 2)
        field = np.fft.irfft2(
            amplitudes * np.fft.rfft2(rng.normal(size=(side, side))), (side, side)
        )
        for band, weight in enumerate(column / field.std()):
            cube[..., band] += weight * field
    return cube, mixing


def with_gaps(X: np.ndarray, cells: int) -> np.ndarray:
    X = X.copy()
    X.flat[np.random.default_rng(1).choice(X.size, cells, replace=False)] = np.nan
    return X


def given_field(coords: np.ndarray, X: np.ndarray) -> sb.FieldModel:
    """Return a field whose models are given, and so the same in every release."""
    models = [replace(model, nugget=0.05) for model in matern_models(X.shape[1])]
    return sb.fit_field(coords, X, models=models)


def nodes(n: int, count: int) -> np.ndarray:
    """Return a square grid of about `count` nodes over a uniform survey of n sites."""
    side = round(count**0.5)
    return (np.indices((side, side)).reshape(2, -1).T + 0.5) * n**0.5 / side


def four_rings(radius: float) -> list[sb.Ring]:
    return sb.rings(np.linspace(0, radius, 5))


def moss() -> tuple[np.ndarray, np.ndarray]:
    """Return the moss survey's coordinates in km, and its log-ratios."""
    table = np.genfromtxt(data_file("kola_moss.csv"), delimiter=",", skip_header=1)
    return table[:, 1:3] / 1000, np.log(table[:, 4:]) @ helmert(31).T


def whitened(coords: np.ndarray, X: np.ndarray, kernels: list[sb.Ring]) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.cov(X.T, bias=True))
    return sb.local_covariances(coords, X @ (vectors / values**0.5) @ vectors.T, kernels)


def noisy_matrices(p: int) -> np.ndarray:
    """Return the matrices of six rings for 10 fields among noise."""
    coords, X = uniform_survey(20_000)
    noise = np.random.default_rng(5).normal(size=(len(X), p - 10))
    return whitened(coords, np.hstack([X, noise]), sb.rings(range(7)))


def timed(
    call: Callable[..., Any], *args: Any, repeat: int = 5, **options: Any
) -> tuple[float, Any]:
    """Return the shortest of several runs, in seconds, and the answer."""
    times = []
    for _ in range(size(repeat, 1)):
        answer = None  # free the last one first
        start = time.perf_counter()
        answer = call(*args, **options)
        times.append(time.perf_counter() - start)
    return min(times), answer


def resident_bytes(key: str) -> int:
    return int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024


def peak_bytes(call: Callable[[], Any]) -> int:
    """Return how far a call raises resident memory, in a forked process (Linux only)."""
    context = multiprocessing.get_context("fork")
    queue = context.SimpleQueue()

    def measure() -> None:
        before = resident_bytes("VmRSS")
        call()
        queue.put(resident_bytes("VmHWM") - before)

    child = context.Process(target=measure)
    child.start()
    child.join()
    assert child.exitcode == 0
    return queue.get()


def check(actual: np.ndarray, expected: np.ndarray, tol: float = 1e-9) -> None:
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * np.abs(expected).max())
