"""The calls that users make most: on shared cores, beside their peers, and with gaps."""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

import spbss_ext as sb
from runner import data_file, header, options, row, run, size
from timing import (
    THREADS,
    check,
    four_rings,
    given_field,
    matern_survey,
    moss,
    nodes,
    noisy_matrices,
    timed,
    uniform_survey,
    with_gaps,
)

Job = Callable[..., Any]


def rings_job(n: int, radius: float) -> Job:
    return partial(sb.jd_sbss, *uniform_survey(n), four_rings(radius))


def mean_times(*jobs: Job) -> list[float]:
    """Take turns for a while. The best run would hide the stalls that are the point here."""
    totals, count, end = np.zeros(len(jobs)), 0, time.monotonic() + size(3, 0)
    for job in jobs:
        job()
    while count < size(4, 1) or time.monotonic() < end:
        totals += [timed(job, repeat=1)[0] for job in jobs]
        count += 1
    return list(totals / count)


@contextmanager
def busy_cores() -> Iterator[None]:
    """Keep a process spinning on each core (Linux only)."""
    spin = (
        "import os, sys; os.sched_setaffinity(0, [int(sys.argv[1])])\nwhile os.getppid() == {}: 0"
    )
    command = [sys.executable, "-c", spin.format(os.getpid())]
    spinners = [subprocess.Popen([*command, str(core)]) for core in os.sched_getaffinity(0)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def threads() -> None:
    jobs = {
        f"n = {n:,}": rings_job(n, min(6, n**0.5 / 3))
        for n in size((100, 1000, 10_000, 200_000), (3000,))
    }
    jobs["diagonaliser, p = 100"] = partial(sb.joint_diagonalize, noisy_matrices(size(100, 20)))
    jobs["fit_field, moss"] = partial(sb.fit_field, *moss())
    n = size(2000, 200)
    survey = matern_survey(n, size(8, 2))[:2]
    jobs["refine=True"] = partial(sb.jd_sbss, *survey, refine=True)
    jobs["stability"] = partial(sb.stability, sb.jd_sbss(*survey), *survey)
    jobs["predict"] = partial(given_field(*survey).predict, nodes(n, 16 * n))
    header("job", "idle, ms", "idle, against 1 thread", "busy, against 1 thread")
    for name, job in jobs.items():
        one, default = mean_times(partial(job, n_threads=1), job)
        with busy_cores():
            busy_one, busy = mean_times(partial(job, n_threads=1), job)
        row(name, 1e3 * default, f"{default / one:.2f}", f"{busy / busy_one:.2f}")


def pca() -> None:
    from sklearn.decomposition import PCA

    header("points", "PCA, ms", "jd_sbss, ms", "ratio")
    for n in size((1000, 100_000, 1_000_000), (1000,)):
        coords, X = uniform_survey(n)
        theirs, scores = timed(PCA(whiten=True).fit_transform, X, repeat=9)
        time.sleep(0.3)  # until the threads of its BLAS stop spinning
        ours, fit = timed(sb.jd_sbss, coords, X, four_rings(6), repeat=9)
        turn = scores.T @ fit.sources / np.sqrt(n * (n - 1))
        check(turn @ turn.T, np.eye(10), 1e-6)  # one is a rotation of the other
        row(f"{n:,}", 1e3 * theirs, 1e3 * ours, f"{ours / theirs:.1f}")


def ica() -> None:
    from residual_ica import residual_ica

    header("heavy tails, p = 8", "peer, s", "refine=True, s", "ratio", "n MDI², peer", "ours")
    for n in size((2000, 100_000), (300,)):
        coords, X, mixing = matern_survey(n, size(8, 2), heavy=True)
        theirs, unmixing = timed(residual_ica, coords, X, repeat=3)
        ours, fit = timed(sb.jd_sbss, coords, X, refine=True, n_threads=THREADS, repeat=3)
        errors = (n * sb.mdi(W, mixing) ** 2 for W in (unmixing, fit.unmixing))
        row(f"{n:,}", theirs, ours, ours / theirs, *errors)


def gstlearn() -> None:
    from gstlearn_peer import Gstlearn

    n = size(1000, 40)
    (coords, X, _), at = matern_survey(n, 3), nodes(n, 16 * n)
    theirs, their_map = timed(Gstlearn(coords, X, 0.7).predict, at, 32, repeat=2)
    ours, found = timed(sb.fit_field(coords, X).predict, at, n_threads=1)
    header("nodes", "gstlearn, s", "predict, one thread, s", "ratio", "RMS difference / SD")
    difference = float(np.std((found.mean - their_map) / X.std(axis=0)))
    row(f"{len(at):,}", theirs, ours, theirs / ours, difference)


def realisations() -> None:
    """What twenty more realisations of three variables add, from a sample for every ten nodes."""
    header("nodes", "each further realisation, s", "for each node, ns")
    for count in size((10_000, 100_000, 1_000_000), (1000,)):
        field, at = given_field(*uniform_survey(count // 10, 3)), nodes(count // 10, count)
        few, more = (
            timed(field.simulate, at, k, n_threads=THREADS, repeat=1 + 100_000 // count)[0]
            for k in (2, 22)
        )
        row(f"{count:,}", (more - few) / 20, f"{(more - few) / 20 / count * 1e9:.0f}")


def tellus() -> tuple[Any, Any]:
    table = sb.io.read_table(data_file("surveys/tellus2013.csv"), censored="half")
    return table[["Easting", "Northing"]], table.iloc[:, 3:]


def few_gaps() -> None:
    header("survey", "incomplete rows", '"omit", s', '"partial", s', "ratio")
    surveys = [matern_survey(size(2000, 400), p)[:2] for p in size((10, 20), (2,))]
    surveys = [(coords, with_gaps(X, 8)) for coords, X in surveys]
    for coords, X in surveys if options.quick else [*surveys, tellus()]:
        omit, kept = (
            timed(sb.fit_field, coords, X, nan_policy=policy, n_threads=THREADS, repeat=2)[0]
            for policy in ("omit", "partial")
        )
        incomplete = np.isnan(np.asarray(X)).any(axis=1).sum()
        row("{:,} x {}".format(*X.shape), incomplete, omit, kept, f"{kept / omit:.1f}")


def batches() -> None:
    """Leave out each of 20 compact parts of a survey in turn, and check it as a new batch."""
    from factors import OTHERS, TUNED_ON, parts_of
    from spbss_toolkit.fields.neighbors import compact_parts

    header("survey", "transform", "clean batches warned", "named: too large", "too small")
    for name in size([*TUNED_ON, *OTHERS], ["Windarling"]):
        coords, parts = parts_of(name)
        X, labels = parts.to_numpy(float), compact_parts(coords, count := size(20, 2))
        for transform in ("ilr", "log", "normal_scores", None):
            clean, named = 0, []
            for new in labels == np.arange(count)[:, None]:
                fit = sb.jd_sbss(coords[~new], X[~new], transform=transform, tol=1e-2)
                clean += bool(fit.check(X[new]))
                for j, powers in enumerate(np.eye(X.shape[1])):
                    found = (fit.check(X[new] * factor**powers) for factor in (1e3, 1e-3))
                    named.append([f"is column 'x{j}'" in "".join(map(str, each)) for each in found])
            shares = (f"{share:.1%}" for share in np.mean(named, axis=0))
            row(name, transform, f"{clean} of {count}", *shares)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.SBSSWarning)
    run(__doc__, threads, pca, ica, gstlearn, realisations, few_gaps, batches)
