"""The command spbss bench times `jd_sbss` beside two versions in Python, and checks them all."""

import json
import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from spbss_ext import reference
from spbss_ext._base.checks import whole_number
from spbss_ext._base.runtime import Runtime, build_config
from spbss_ext._base.types import Array
from spbss_ext._kernels import Kernel, parse_kernels
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import jd_sbss
from spbss_ext._whitening import MIN_ROWS_PER_VARIABLE

from ..reference.sparse import can_sum, sparse_covariances
from .messages import WarningLog, say

MAX_REFERENCE_SITES = 20_000  # its time grows with their square
MAX_SPARSE_PAIRS = 10**8  # which it holds in memory, in about 50 bytes each
TIMED_SECONDS, MAX_RUNS = 1.0, 25
MATRIX_TOLERANCE = 1e-9
HEADINGS = ("sites", "core", "1 thread", "SciPy", "ratio", "reference", "ratio", "difference")

T = TypeVar("T")


def run(args: Namespace, log: WarningLog) -> None:
    p, threads = whole_number("--variables", args.variables, 1), Runtime.of(args.n_threads).threads
    sizes = [whole_number("--sites", n, MIN_ROWS_PER_VARIABLE * p) for n in args.sites]
    kernels = "auto" if args.kernels == ["auto"] else parse_kernels(args.kernels)
    if not args.json:
        print(f"Seconds for {p} variables, {' '.join(args.kernels)} and {threads} threads.")
        print(_line(HEADINGS))
    results = []
    for n in sizes:
        results.append(result := _compare(*_survey(n, p), kernels, threads))
        if not args.json:
            print(_line(_cells(result)), flush=True)
    agree = all(
        result["difference"] is None or result["difference"] <= MATRIX_TOLERANCE
        for result in results
    )
    if args.json:
        facts = {"variables": p, "threads": threads, "build": build_config(), "results": results}
        print(json.dumps(facts | {"agree": agree}))
    else:
        print(
            "A ratio is against the core on one thread. SciPy sums only the kernels' matrices.\n"
            "The difference is the greatest between those matrices, relative to their size."
        )
    if any(None in (result["scipy_seconds"], result["reference_seconds"]) for result in results):
        say(
            f"the reference runs up to {MAX_REFERENCE_SITES:,} sites, and SciPy on balls and rings "
            f"without a direction, up to {MAX_SPARSE_PAIRS:,} pairs"
        )
    if not agree:
        raise ValueError(f"the versions differ by more than {MATRIX_TOLERANCE:g}; please report it")


def _survey(n: int, p: int) -> tuple[Array, Array]:
    """Return random sites of unit density, and mixed noisy waves of different lengths at them."""
    rng = np.random.default_rng(0)
    coords, angles = rng.uniform(0, n**0.5, (n, 2)), rng.uniform(0, np.pi, p)
    frequencies = np.geomspace(0.1, 1.5, p) * np.array([np.cos(angles), np.sin(angles)])
    fields = np.sin(coords @ frequencies) + 0.5 * rng.normal(size=(n, p))
    return coords, fields @ rng.normal(size=(p, p))


def _timed(call: Callable[[], T]) -> tuple[float, T]:
    """Return the shortest time of some runs, and the answer. A slow call runs once."""
    times: list[float] = []
    while len(times) < MAX_RUNS and sum(times) < TIMED_SECONDS:
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    return min(times), answer


def _matrices(fit: SBSSResult) -> Array:
    """Return the kernels' matrices of the variables. No arbitrary rotation changes them."""
    return fit.mixing @ fit.diagonalized @ fit.mixing.T


def _compare(
    coords: Array, X: Array, kernels: str | Sequence[Kernel], threads: int
) -> dict[str, Any]:
    """Time each version that can take these rows."""
    seconds, fit = _timed(lambda: jd_sbss(coords, X, kernels, n_threads=threads))
    alone = _timed(lambda: jd_sbss(coords, X, kernels, n_threads=1))[0] if threads > 1 else seconds
    ours, theirs = _matrices(fit), []
    sparse_seconds = reference_seconds = None
    if can_sum(fit.kernels) and fit.pair_counts.sum() <= MAX_SPARSE_PAIRS:
        sparse_seconds, matrices = _timed(lambda: sparse_covariances(coords, X, fit.kernels))
        theirs.append(matrices)
    if len(X) <= MAX_REFERENCE_SITES:
        reference_seconds, expected = _timed(lambda: reference.jd_sbss(coords, X, fit.kernels))
        theirs.append(_matrices(expected))
    differences = [float(np.abs(each - ours).max() / np.abs(ours).max()) for each in theirs]
    return {
        "sites": len(X),
        "kernels": list(map(repr, fit.kernels)),
        "core_seconds": seconds,
        "one_thread_seconds": alone,
        "scipy_seconds": sparse_seconds,
        "reference_seconds": reference_seconds,
        "difference": max(differences, default=None),
    }


def _cells(result: dict[str, Any]) -> list[str]:
    alone, difference = result["one_thread_seconds"], result["difference"]
    cells = [f"{result['sites']:,}", f"{result['core_seconds']:.3g}", f"{alone:.3g}"]
    for seconds in (result["scipy_seconds"], result["reference_seconds"]):
        cells += ["-", "-"] if seconds is None else [f"{seconds:.3g}", f"{seconds / alone:,.0f}"]
    return [*cells, "-" if difference is None else f"{difference:.0e}"]


def _line(cells: Sequence[str]) -> str:
    return " ".join(f"{cell:>10}" for cell in cells)
