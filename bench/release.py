"""The main jobs beside another release, on the same inputs, with their answers checked."""

import itertools
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import spbss_ext as sb
from runner import Skip, data_file, header, in_interpreter, options, row, run, size
from timing import (
    THREADS,
    check,
    four_rings,
    given_field,
    matern_scene,
    matern_survey,
    moss,
    nodes,
    resident_bytes,
    timed,
    towns,
    uniform_survey,
    with_gaps,
)

Job = tuple[Callable[..., Any], Callable[[Any], Any]]  # a call, and the answer in its result


def plain_job(coords: np.ndarray, X: np.ndarray, radius: float | None) -> Job:
    kernels = four_rings(radius) if radius else "auto"
    return partial(sb.jd_sbss, coords, X, kernels), lambda fit: fit.unmixing


def kernel_job(coords: np.ndarray, X: np.ndarray, kernels: str) -> Job:
    def answer(fit: sb.SBSSResult) -> np.ndarray:
        return np.r_[fit.pair_counts, fit.unmixing.ravel()]

    return partial(sb.jd_sbss, coords, X, kernels), answer


def scene_job(cube: np.ndarray | str, refine: bool = False) -> Job:
    cube = np.load(cube) if isinstance(cube, str) else cube
    return partial(sb.jd_sbss_grid, cube, refine=refine), lambda fit: fit.unmixing


def refining_job(coords: np.ndarray, X: np.ndarray) -> Job:
    return partial(sb.jd_sbss, coords, X, refine=True), lambda fit: fit.unmixing


def fitting_job(coords: np.ndarray, X: np.ndarray) -> Job:
    """Fit four fifths of the rows. The answer is the errors at the others, and their std."""
    held = np.arange(len(X)) % 5 == 0

    def answer(field: sb.FieldModel) -> np.ndarray:
        found = field.predict(coords[held])
        return np.array([found.mean - X[held], found.std]) / X.std(axis=0)

    return partial(sb.fit_field, coords[~held], X[~held]), answer


def predicting_job(coords: np.ndarray, X: np.ndarray, at: np.ndarray) -> Job:
    return partial(given_field(coords, X).predict, at), lambda found: (found.mean, found.std)


def simulating_job(coords: np.ndarray, X: np.ndarray, at: np.ndarray) -> Job:
    call = partial(given_field(coords, X).simulate, at, 10, random_state=0)
    return call, lambda drawn: drawn.std(axis=0).mean(axis=0)


def filling_job(coords: np.ndarray, X: np.ndarray) -> Job:
    call = partial(sb.fit_field, coords, X, nan_policy="partial")
    return call, lambda field: field.predict(coords).mean


def measure(name: str, inputs: tuple[Any, ...], repeat: int) -> tuple[float, int, Any]:
    """Return a job's time, its peak of memory (on Linux only) and its answer."""
    warnings.simplefilter("ignore", sb.SBSSWarning)
    sb.jd_sbss(*uniform_survey(200, 2), refine=True)  # imports are not timed
    call, answer = globals()[name](*inputs)
    before = resident_bytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    seconds, result = timed(call, repeat=repeat, n_threads=THREADS)
    peak = resident_bytes("VmHWM") - before
    return seconds, peak, np.asarray(answer(result)).tolist()


def compare(
    name: str,
    job: Callable[..., Job],
    inputs: tuple[Any, ...],
    judge: Callable[[np.ndarray, np.ndarray], str],
    repeat: int = 1,
    rounds: int = 1,
    simd: str = "auto",
) -> None:
    """Time the releases in turns, and print a row. `judge` sees their answer and ours."""
    request = (measure, job.__name__, inputs, size(repeat, 1))
    runs = [
        [in_interpreter(python, *request, SPBSS_SIMD=simd) for python in (options.against, None)]
        for _ in range(size(rounds, 1))
    ]
    theirs, ours = (min(each) for each in zip(*runs, strict=True))
    megabytes = (f"{each[1] / 1e6:.0f}" for each in (theirs, ours))
    verdict = judge(np.array(theirs[2]), np.array(ours[2]))
    row(name, theirs[0], ours[0], f"{theirs[0] / ours[0]:.2f}", *megabytes, verdict)


def start(title: str) -> None:
    if not (options.against or options.quick):
        raise Skip("name the other release's interpreter with --against")
    header(title, "theirs, s", "ours, s", "gain", "their MB", "our MB", "answers")


def equal(theirs: np.ndarray, ours: np.ndarray, tol: float = 1e-7) -> str:
    check(ours, theirs, tol)
    return f"equal to {tol:g}"


def no_worse(measure: str, theirs: float, ours: float, slack: float) -> str:
    """Check an error of a fitted result, which may differ between releases by chance."""
    assert ours <= (1 + slack) * theirs, f"{measure} rose from {theirs} to {ours}"
    return f"{measure} {theirs:.3g}, {ours:.3g}"


def plain() -> None:
    start("jd_sbss")
    cases = [(300, 6, 500), (300, None, 500), (1_000_000, 6, 7), (100_000, 24, 7)]
    for n, radius, repeat in size(cases, cases[:1]):
        name = f"n = {n:,}, " + (f"radius {radius}" if radius else '"auto"')
        inputs = (*uniform_survey(n), radius)
        compare(name, plain_job, inputs, equal, repeat, rounds=3)
        if n > 300:
            compare(f"{name}, no AVX2", plain_job, inputs, equal, repeat, simd="baseline")


def kernels() -> None:
    """Wide kernels, directions and the default call, on even sites and on sites in towns."""

    def same(theirs: np.ndarray, ours: np.ndarray) -> str:
        assert (theirs[:-100] == ours[:-100]).all()
        return "the same pairs, " + equal(theirs[-100:], ours[-100:])

    start("kernels, p = 10")
    cases = [
        (500_000, "gauss:8"),
        (500_000, "rings:0,1.5,3,4.5,6:azimuth=30"),
        (500_000, "rings:0,6,12,18,24:azimuth=30"),
        (500_000, "rings:0,24,48,72,96"),
        (1000, "auto"),
    ]
    for (n, spec), survey in itertools.product(size(cases, cases[-1:]), (uniform_survey, towns)):
        name = f"{spec}, n = {n:,}" + ", in towns" * (survey is towns)
        compare(name, kernel_job, (*survey(n), spec), same, 500 if n < 10_000 else 3, rounds=4)


def many_variables() -> None:
    def same_components(theirs: np.ndarray, ours: np.ndarray) -> str:
        distance = sb.mdi(ours, np.linalg.inv(theirs))
        assert distance < 1e-6, distance
        return f"MDI {distance:.1g}"

    start("full fits")
    coords, X = uniform_survey(size(20_000, 2000))
    noise = np.random.default_rng(5).normal(size=(len(X), size(290, 10)))
    name = f"10 fields among p = {10 + noise.shape[1]}"
    compare(name, plain_job, (coords, np.hstack([X, noise]), 6), same_components)
    for name in size(("indian_pines", "jasper"), ()):
        cube = np.load(data_file(f"cubes/{name}.npz"))["cube"]
        compare(name, scene_job, (cube,), same_components, repeat=2, rounds=2)


def refine() -> None:
    def errors(n: int, mixing: np.ndarray, *unmixings: np.ndarray) -> str:
        theirs, ours = (n * sb.mdi(W, mixing) ** 2 for W in unmixings)
        return no_worse("n MDI²", theirs, ours, slack=0.1)

    start("refine=True")
    for n, p, times in size([(2000, 8, 3), (1_000_000, 10, 1)], [(300, 2, 1)]):
        for tails in size(("Gaussian", "heavy"), ("heavy",)):
            *survey, mixing = matern_survey(n, p, heavy=tails == "heavy")
            name, judge = f"n = {n:,}, p = {p}, {tails}", partial(errors, n, mixing)
            compare(name, refining_job, survey, judge, times, rounds=times)
    if not options.quick:
        compare("moss", refining_job, moss(), lambda *_: "the truth is unknown", 2, rounds=2)


def scenes() -> None:
    def errors(mixing: np.ndarray, *unmixings: np.ndarray) -> str:
        return "MDI² " + ", ".join(f"{sb.mdi(W, mixing) ** 2:.1g}" for W in unmixings)

    start("scenes of 4 bands")
    for side in size((1582, 4473), (60,)):
        cube, mixing = matern_scene(side)
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := str(Path(folder) / "cube.npy"), cube)
            for refined in (False, True):
                name = f"{side**2 / 1e6:.2g} million pixels" + ", refined" * refined
                compare(name, scene_job, (path, refined), partial(errors, mixing))


def models() -> None:
    def errors(*answers: np.ndarray) -> str:
        theirs, ours = (np.sqrt(np.mean(each[0] ** 2)) for each in answers)
        z = ", ".join(f"{np.sqrt(np.mean((each[0] / each[1]) ** 2)):.2f}" for each in answers)
        return no_worse("held-out RMSE / SD", theirs, ours, slack=0.02) + f"; z {z}"

    start("fit_field")
    survey = uniform_survey(300, 2) if options.quick else moss()
    compare(size("moss", "plane waves"), fitting_job, survey, errors, 3, rounds=2)


def maps() -> None:
    start("given models, p = 10")
    n = size(10_000, 100)
    scattered = np.random.default_rng(5).uniform(0, n**0.5, (n, 2))
    cases = [("a grid of 16 nodes", nodes(n, 16 * n), 2), ("a scattered target", scattered, 5)]
    for name, at, repeat in size(cases, cases[:1]):
        inputs = (*uniform_survey(n), at)
        compare(f"predict {name} for each of {n:,}", predicting_job, inputs, equal, repeat, 2)
    n = size(200_000, 300)
    spreads = partial(equal, tol=size(0.01, 0.2))
    compare(f"simulate 10 of {n:,}", simulating_job, (*uniform_survey(n), nodes(n, n)), spreads)


def gaps() -> None:
    start('nan_policy="partial"')
    n, p = size((300, 20), (100, 2))
    coords, truth, _ = matern_survey(n, p)
    X = with_gaps(truth, truth.size // 5)

    def errors(*means: np.ndarray) -> str:
        scaled = [((mean - truth) / truth.std(axis=0))[np.isnan(X)] for mean in means]
        theirs, ours = np.sqrt(np.mean(np.square(scaled), axis=1))
        return no_worse("RMSE / SD", theirs, ours, slack=0.02)

    compare(f"{n} x {p}, a fifth missing", filling_job, (coords, X), errors)


def commands() -> None:
    """Time whole commands with their reports, from the start of the interpreter."""
    if not options.against:
        raise Skip("name the other release's interpreter with --against")
    header("the moss data", "theirs, s", "ours, s", "gain")
    survey = [str(data_file("kola_moss.csv")), "--coords", "XCOO", "YCOO", "--transform", "ilr"]
    jobs = {"fit": ["--out", "."], "predict": ["--grid", "5000", "--out", "maps.tif"]}
    with tempfile.TemporaryDirectory() as folder:
        call = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        for name, words in jobs.items():
            lines = [
                [python, "-m", "spbss_ext", name, *survey, *words]
                for python in (options.against, sys.executable)
            ]
            rounds = [[timed(call, line, repeat=1)[0] for line in lines] for _ in range(size(5, 1))]
            theirs, ours = np.min(rounds, axis=0).tolist()
            row(f"spbss {name}", theirs, ours, f"{theirs / ours:.2f}")


if __name__ == "__main__":
    run(__doc__, plain, kernels, many_variables, refine, scenes, models, maps, gaps, commands)
