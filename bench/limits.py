"""Each limit in the manual is refused before the work, under a cap of 2 GB (Linux)."""

import contextlib
import io
import os
import resource
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

import spbss_ext as sb
from runner import header, options, row, run
from spbss_ext.__main__ import main

CAP, SECONDS = 2 * 10**9, 2
MODEL = sb.Matern(0.5, 3, 0.9, 0.1)

Case = tuple[str, str, Callable[[], object]]  # the limit, a part of its message, and the call


def normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape)


def command(line: str) -> None:
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        if main(line.split()):
            raise ValueError(printed.getvalue())


def separation_limits() -> Iterator[Case]:
    sites = normal(5000, 2)
    yield "variables", "4096", partial(sb.jd_sbss, sites[:50], normal(50, 4097))
    yield (
        "parts",
        "4096",
        partial(sb.jd_sbss, sites[:50], np.ones((50, 4097)), pca=2, transform="ilr"),
    )
    wide = normal(5000, 400)
    for count in (None, 200):
        refined = {"refine": True, "n_components": count}
        yield f"refine, {count=}", "256", partial(sb.jd_sbss, sites, wide, **refined)
        yield (
            "the same, a cube",
            "256",
            partial(sb.jd_sbss_grid, wide.reshape(50, 100, -1), **refined),
        )
    yield "kernels", "1000", partial(sb.jd_sbss, sites, sites, ["ball:1"] * 1001)
    yield "matrices", "entries", partial(sb.jd_sbss, sites, wide, sb.rings(np.arange(1000)))
    yield "blocks", "1000", partial(sb.nonstationary_sbss, sites, sites, np.arange(5000) // 4)
    many = normal(10**6, 2)
    yield "pairs", "pairs", partial(sb.jd_sbss, many, many, "gauss:9")
    yield (
        "pairs at ten sites",
        "pairs",
        partial(sb.jd_sbss, many[np.arange(10**6) % 10], many, "gauss:1"),
    )
    yield "asymptotics", "entries", partial(sb.asymptotics, many[:40_000], [MODEL], "ball:0.1")
    fit = sb.jd_sbss(sites[:1500], normal(1500, 750), "ball:0.2")
    yield "standard_errors", "sources", partial(sb.standard_errors, fit, sites[:1500])


def prediction_limits() -> Iterator[Case]:
    sites = 50 * normal(21_000, 2)
    for count in (1025, 21_000):
        kriging = partial(sb.ordinary_kriging, sites, sites, sites, MODEL, n_neighbors=count)
        yield f"{count} neighbours", "too many", kriging
    yield "Matérn shape", "200", partial(sb.Matern, 201, 1)
    yield "covariates", "200", partial(sb.fit_field, sites, sites, covariates=normal(21_000, 201))

    rng = np.random.default_rng(0)
    cells = rng.random(10**5), (rng.integers(12_000, size=10**5), rng.integers(12_000, size=10**5))
    field = sb.fit_field(sites[:12_000], sparse.csr_array(cells), pca=2, models=[MODEL] * 2)
    yield "sparse, cross_validate", "dense matrix", field.cross_validate
    yield "sparse, covariance", "dense matrix", partial(field.predict, sites, covariance=True)
    yield "sparse, simulate", "dense matrix", partial(field.simulate, sites)

    X = normal(1200, 65)
    X[0, 0] = np.nan
    yield "variables with gaps", "64", partial(sb.fit_field, sites[:1200], X, nan_policy="partial")
    fit = sb.jd_sbss(sites[:1200], X[:, 1:13])
    X = np.where(rng.random((1200, 12)) < 0.7, np.nan, X[:, 1:13])
    field = sb.fit_field(sites[:1200], X, separation=fit, models=[MODEL] * 12, nan_policy="partial")
    for count in (1000, 1200):
        for call in (field.predict, field.simulate):
            yield (
                f"gaps, {call.__name__}, {count}",
                "holds",
                partial(call, sites[:5000], n_neighbors=count),
            )
    at = np.zeros((10**6, 2))
    yield "known", "fewer locations", partial(field.simulate, at, known={"x0": at[:, 0]})


def command_limits() -> Iterator[Case]:
    with tempfile.TemporaryDirectory() as folder:
        table = np.c_[np.random.default_rng(0).uniform(0, 980, (300, 2)), normal(300, 2)]
        np.savetxt(
            path := Path(folder, "a.csv"), table, delimiter=",", header="x,y,a,b", comments=""
        )
        line = f"predict {path} --coords x y --no-report --out"
        command(f"{line} {folder}/o.tif --grid 99")  # which loads the libraries
        for limit, message, words in [
            ("96 million nodes", "nodes", f"{folder}/o.csv --grid 0.1"),
            ("bands", "65535", f"{folder}/o.tif --grid 9 --realizations 40000"),
            ("a worksheet", "worksheet", f"{folder}/o.xlsx --grid 0.9"),
            ("an unwritable folder", "cannot write", "/proc/o.csv --grid 9"),
        ]:
            yield limit, message, partial(command, f"{line} {words}")


def limits() -> None:
    """The times are judged only in a full run."""
    warnings.simplefilter("ignore", sb.SBSSWarning)
    header("limit", "refused after, s")
    for cases in (separation_limits, prediction_limits, command_limits):
        for limit, message, call in cases():
            # Address space that libraries have only reserved does not count.
            pages = list(map(int, Path("/proc/self/statm").read_text().split()))
            reserved = (pages[0] - pages[1]) * os.sysconf("SC_PAGE_SIZE")
            resource.setrlimit(resource.RLIMIT_AS, (CAP + reserved, -1))
            start, said = time.perf_counter(), "no error"
            try:
                call()
            except ValueError as error:
                said = str(error)
            row(limit, seconds := time.perf_counter() - start)
            resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
            assert message in said, said
            assert options.quick or seconds < SECONDS


if __name__ == "__main__":
    run(__doc__, limits)
