"""What the simulation studies share: draws, and a progress bar over processes."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.stats import ortho_group
from tqdm import tqdm

import spbss_ext as sb
from runner import options


def _quiet() -> None:
    warnings.simplefilter("ignore", sb.KernelWarning)
    warnings.filterwarnings("ignore", "noise hides", sb.DataWarning)


def parallel(label: str, task: Callable[[Any], Any], items: Sequence[Any]) -> np.ndarray:
    """Map over processes of one thread each, unless starting them would take longer."""
    if options.quick:
        _quiet()
        return np.array([task(item) for item in items])
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(initializer=_quiet) as pool:
        results = pool.imap(task, items, chunksize=max(1, len(items) // 100))
        return np.array(list(tqdm(results, label, len(items))))


def replicates(coords: np.ndarray, models: list[sb.Matern], count: int, seed: int = 0) -> list[Any]:
    Z = sb.simulate(coords, models * count, random_state=seed)
    return np.hsplit(Z, count)


def random_mixing(p: int, rng: np.random.Generator, condition: float = 3) -> np.ndarray:
    """Return a matrix with random axes, and singular values from 1 to the condition number."""
    left, right = (ortho_group.rvs(p, random_state=rng) for _ in range(2))
    return left * np.linspace(1, condition, p) @ right


def with_noise(X: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Add white noise of this share of each column's standard deviation."""
    return X + share * X.std(axis=0) * rng.normal(size=X.shape)


def with_wrong_cells(
    X: np.ndarray, count: int, size: float, rng: np.random.Generator
) -> np.ndarray:
    """Move one cell in each of `count` rows up or down by `size` standard deviations."""
    rows, columns = rng.choice(len(X), count, replace=False), rng.integers(X.shape[1], size=count)
    spoiled = X.copy()
    spoiled[rows, columns] += size * X.std(axis=0)[columns] * rng.choice([-1, 1], count)
    return spoiled
