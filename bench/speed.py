"""The memory of the main job, and its parts against their peers. `spbss bench` times the whole."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import spbss_ext as sb
from runner import header, row, run, size
from spbss_ext import reference
from timing import (
    THREADS,
    check,
    four_rings,
    moss,
    noisy_matrices,
    peak_bytes,
    timed,
    uniform_survey,
    waves_at,
    whitened,
)


def memory() -> None:
    header("points", "radius", "inputs, MB", "peak above them, MB", "ratio")
    coords, X = uniform_survey(size(1_000_000, 20_000))
    inputs = coords.nbytes + X.nbytes
    for radius in (6, 24, 96):
        peak = peak_bytes(lambda r=radius: sb.jd_sbss(coords, X, four_rings(r), n_threads=THREADS))
        row(f"{len(X):,}", radius, inputs / 1e6, peak / 1e6, peak / inputs)


def single_precision() -> None:
    header("float32 rows, n_components=2", "X, MB", "peak above the inputs, MB", "ratio")
    coords, X = uniform_survey(size(10_000_000, 20_000))
    X = X.astype(np.float32)
    for name, sites in (("float64 coords", coords), ("float32 coords", coords.astype(np.float32))):
        call = partial(sb.jd_sbss, sites, X, four_rings(6), n_components=2, n_threads=THREADS)
        peak = peak_bytes(call)
        row(name, X.nbytes / 1e6, peak / 1e6, peak / X.nbytes)


def diagonalizer() -> None:
    from pyriemann.geometry.ajd import rjd

    def criterion(matrices: np.ndarray) -> float:
        return float(np.sum(np.einsum("lii->li", matrices) ** 2))

    coords, X = moss()
    M = whitened(coords, X[:, : size(30, 6)], sb.rings(range(0, 81, 10)))
    ours, found = timed(sb.joint_diagonalize, M, tol=1e-8, repeat=20)
    plain, expected = timed(reference.joint_diagonalize, M, tol=1e-8, repeat=1)
    theirs, (_, D) = timed(rjd, M, eps=1e-8, n_iter_max=10_000, repeat=2)
    assert criterion(found.diagonalized) >= criterion(D) * (1 - 1e-12)
    header("moss, 8 rings", "seconds", "relative", "criterion")
    for name, seconds, result in (
        (f"joint_diagonalize, {found.n_sweeps} sweeps", ours, found.diagonalized),
        (f"NumPy reference, {expected.n_sweeps} sweeps", plain, expected.diagonalized),
        ("pyRiemann rjd", theirs, D),
    ):
        row(name, seconds, f"{seconds / ours:.0f}x", f"{criterion(result):.8f}")


def many_variables() -> None:
    header("10 fields and noise, k = 6", "sweeps", "1 thread, s", "2 threads, s")
    for p in size((100, 200), (20,)):
        M = noisy_matrices(p)
        one = timed(sb.joint_diagonalize, M, n_threads=1, repeat=1)[0]
        two, found = timed(sb.joint_diagonalize, M, n_threads=THREADS, repeat=1)
        assert found.converged
        row(f"p = {p}", found.n_sweeps, one, two)


def grid() -> None:
    side = size(1000, 100)
    coords = np.indices((side, side)).reshape(2, -1).T.astype(float)
    X = waves_at(coords, 10, np.random.default_rng(0))
    header(f"{side} x {side} pixels", "jd_sbss, s", "jd_sbss_grid, s", "ratio")
    for name, kernels, scatter in (
        ("four rings to 12", four_rings(12), "covariance"),
        ("four rings to 48", four_rings(48), "covariance"),
        ("Gauss(5), by FFT", sb.Gauss(5), "covariance"),
        ("differences, Ball(2)", sb.Ball(2), "difference"),
    ):
        options = {"scatter": scatter, "n_threads": THREADS}
        points, expected = timed(sb.jd_sbss, coords, X, kernels, repeat=3, **options)
        pixels, fit = timed(sb.jd_sbss_grid, X.reshape(side, side, 10), kernels, **options)
        check(fit.sources.reshape(X.shape), expected.sources)
        row(name, points, pixels, f"{points / pixels:.1f}x")


def reading() -> None:
    import pandas as pd

    header("14 columns", "pandas.read_csv, s", "read_table, s", "ratio")
    table = pd.DataFrame(np.hstack(uniform_survey(size(1_000_000, 20_000))).round(4)).add_prefix(
        "v"
    )
    table = table.assign(rock="gneiss").rename_axis("ID")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "survey.csv")
        table.to_csv(path)
        theirs, expected = timed(pd.read_csv, path, repeat=3)
        ours, found = timed(sb.io.read_table, path, repeat=3)
    pd.testing.assert_frame_equal(found, expected)
    row(f"CSV, {len(table):,} rows", theirs, ours, ours / theirs)


if __name__ == "__main__":
    run(__doc__, memory, single_precision, diagonalizer, many_variables, grid, reading)
