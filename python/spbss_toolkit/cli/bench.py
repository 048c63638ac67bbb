"""The command spbss bench times `jd_sbss` beside two versions in Python, and checks its answer."""

import json
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from spbss_ext import reference
from spbss_ext._base import __version__
from spbss_ext._base.checks import listing, whole_number
from spbss_ext._base.runtime import Runtime, build_config
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import silenced
from spbss_ext._input.checked import GapPolicy
from spbss_ext._input.options import Options
from spbss_ext._kernels import Kernel, Kernels, parse_kernels
from spbss_ext._points.sites import embed
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import jd_sbss
from spbss_ext._steps.whitening import MIN_ROWS_PER_VARIABLE

from ..io.formats import is_raster
from ..reference.comparison import UNMIXING_TOLERANCE, Differences, fit_from_matrices
from ..reference.scipy_sums import can_sum, sparse_covariances
from .arguments import parse
from .input_table import InputTable
from .messages import WarningLog, flag, say

SITES, VARIABLES, KERNELS = (1000, 5000, 100_000), 10, "rings:0,1.5,3,4.5,6"  # when simulating
MAX_REFERENCE_SITES = 20_000  # its time grows with their square
PART_SITES = 5000  # of a larger survey, on which the reference checks the core
MAX_SPARSE_PAIRS = 10**8  # which it holds in memory, in about 50 bytes each
TIMED_SECONDS, MAX_RUNS = 1.0, 25
OWN_OPTIONS = ("sites", "variables", "kernels", "n_threads", "json", "baseline")
HEADINGS = ("sites", "core", "1 thread", "SciPy", "ratio", "reference", "ratio")
DIFFERENCES = {  # their headings, and their keys in a result
    "matrices": "difference",
    "criterion": "criterion_difference",
    "unmixing": "unmixing_difference",
}
LEGEND = """\
A ratio is against the core on one thread. SciPy's time is that of the kernels' matrices alone.
The last three columns are the greatest relative differences between the answers."""

T = TypeVar("T")
Result = dict[str, Any]  # what --json prints for one survey


def run(args: Namespace, log: WarningLog) -> None:
    _check_options(args)
    threads = Runtime.of(args.n_threads).threads
    words = args.kernels or ["auto" if args.file else KERNELS]
    kernels = "auto" if words == ["auto"] else parse_kernels(words)
    earlier = args.baseline and _read_baseline(args.baseline)
    results: list[Result] = []
    for coords, X in _surveys(args):
        if not args.json and not results:
            print(f"Seconds for {X.shape[1]} variables, {' '.join(words)} and {threads} threads.")
            print(_line([*HEADINGS, *DIFFERENCES]))
        results.append(result := _compare(coords, X, kernels, args.metric, threads))
        if not args.json:
            print(_line(_cells(result)), flush=True)
    if earlier:
        _set_beside(results, earlier, X.shape[1], args.baseline)

    differing = [(each["sites"], each["differing"]) for each in results if each["differing"]]
    compared = all(each["difference"] is not None for each in results)
    if args.json:
        facts = {"version": __version__, "variables": X.shape[1], "threads": threads}
        agree = False if differing else compared or None
        print(json.dumps(facts | {"build": build_config(), "results": results, "agree": agree}))
    else:
        print(LEGEND)
        for result in results:
            if result.get("baseline"):
                print(_describe_baseline(result))
    for result in results:
        _say_what_was_compared(result)
    if differing:
        where = (f"in {' and '.join(names)} at {n:,} sites" for n, names in differing)
        raise ValueError(
            f"the answers differ by more than rounding, {listing(where)}; please report it"
        )


def _check_options(args: Namespace) -> None:
    """Refuse the options of simulated surveys beside a file, and those of a file without one."""
    GapPolicy.of(args.nan_policy)
    if args.file:
        if args.sites or args.variables is not None:
            raise ValueError("--sites and --variables are for simulated surveys; leave them out")
        if is_raster(args.file):
            raise ValueError(f"{args.file} is a raster, but spbss bench takes a table of points")
        return
    for name, default in vars(parse(["bench"])).items():
        if name not in OWN_OPTIONS and getattr(args, name) != default:
            raise ValueError(f"{flag(name)} is for reading a FILE; name one, or leave it out")


def _surveys(args: Namespace) -> Iterator[tuple[Array, Array]]:
    """Yield plain arrays, so that no version's time includes reading or converting."""
    if args.file:
        data = InputTable.of(args)
        survey = Survey.of(data.coords, data.X, Options.among(vars(args)))
        # The reference whitens as the paper does, which loses digits if the units differ widely.
        std = survey.values.std(axis=0)
        yield survey.layout.coords, survey.values / np.where(std > 0, std, 1)
        return
    p = whole_number("--variables", VARIABLES if args.variables is None else args.variables, 1)
    for n in [whole_number("--sites", n, MIN_ROWS_PER_VARIABLE * p) for n in args.sites or SITES]:
        yield _simulated(n, p)


def _simulated(n: int, p: int) -> tuple[Array, Array]:
    """Return random sites of unit density, and mixed noisy waves of different lengths at them."""
    rng = np.random.default_rng(0)
    coords, angles = rng.uniform(0, n**0.5, (n, 2)), rng.uniform(0, np.pi, p)
    frequencies = np.geomspace(0.1, 1.5, p) * np.array([np.cos(angles), np.sin(angles)])
    fields = np.sin(coords @ frequencies) + 0.5 * rng.normal(size=(n, p))
    return coords, fields @ rng.normal(size=(p, p))


def _timed(call: Callable[[], T]) -> tuple[float, T]:
    """Return the shortest time of some runs, and the answer. The first run is not timed."""
    answer = call()
    times: list[float] = []
    while len(times) < MAX_RUNS and sum(times) < TIMED_SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times), answer


def _compare(coords: Array, X: Array, kernels: Kernels, metric: Any, threads: int) -> Result:
    """Time each version that can take these rows, and compare its answer with the core's."""
    core = partial(jd_sbss, coords, X, kernels, metric=metric)
    seconds, fit = _timed(partial(core, n_threads=threads))
    alone = _timed(partial(core, n_threads=1))[0] if threads > 1 else seconds
    found: list[Differences] = []
    sparse_seconds = reference_seconds = reference_sites = None
    if _has_full_rank(fit):
        few_pairs = fit.pair_counts.sum() <= MAX_SPARSE_PAIRS
        if can_sum(fit.kernels) and metric == "euclidean" and few_pairs:
            sparse_seconds, matrices = _timed(partial(sparse_covariances, coords, X, fit.kernels))
            found.append(Differences.between(fit, fit_from_matrices(X, matrices, fit)))
        if len(X) <= MAX_REFERENCE_SITES:
            call = partial(reference.jd_sbss, coords, X, fit.kernels, metric=metric)
            (reference_seconds, expected), reference_sites = _timed(call), len(X)
            found.append(Differences.between(fit, expected))
        elif in_part := _compare_part(coords, X, fit.kernels, metric, threads):
            found.append(in_part)
            reference_sites = min(PART_SITES, len(X))
    return {
        "sites": len(X),
        "kernels": list(map(repr, fit.kernels)),
        "core_seconds": seconds,
        "one_thread_seconds": alone,
        "scipy_seconds": sparse_seconds,
        "reference_seconds": reference_seconds,
        "reference_sites": reference_sites,
        **{
            key: max((getattr(each, name) for each in found), default=None)
            for name, key in DIFFERENCES.items()
        },
        "two_maxima": any(each.two_maxima for each in found),
        "differing": sorted({name for each in found for name in each.excessive(X)}),
        # A later run tells by the checksum whether it has the same data, and compares the rest.
        "checksum": float(np.abs(coords).mean() * np.abs(X).mean()),
        "pair_counts": fit.pair_counts.tolist(),
        "pseudo_eigenvalues": fit.pseudo_eigenvalues.tolist(),
    }


def _has_full_rank(fit: SBSSResult) -> bool:
    return len(fit.unmixing) == len(fit.mean)


def _compare_part(
    coords: Array, X: Array, kernels: Sequence[Kernel], metric: Any, threads: int
) -> Differences | None:
    """Compare the core with the reference on the most central sites, if they can be fitted."""
    points = embed(coords, metric)
    rows = np.argsort(np.linalg.norm(points - np.median(points, axis=0), axis=1))[:PART_SITES]
    part = coords[rows], X[rows], kernels
    with silenced(), suppress(ValueError):  # the kernels may hold no pair of the part
        if _has_full_rank(fit := jd_sbss(*part, metric=metric, n_threads=threads)):
            return Differences.between(fit, reference.jd_sbss(*part, metric=metric))
    return None


def _say_what_was_compared(result: Result) -> None:
    n, checked = result["sites"], result["reference_sites"]
    if result["difference"] is None:
        say(
            f"nothing was compared at {n:,} sites. The other versions need columns that are "
            f"linearly independent, and beyond {MAX_REFERENCE_SITES:,} sites a compact part in "
            "which they are so and the kernels hold pairs"
        )
    elif checked != n:
        part = f"it checked a compact part of {checked:,}" if checked else "SciPy alone checked"
        say(f"the reference runs up to {MAX_REFERENCE_SITES:,} sites, so at {n:,} {part}")
    if result["two_maxima"]:
        say(
            f"at {n:,} sites the versions reach different maxima of the criterion, which the "
            "reference confirms. That happens when many components are noise"
        )


def _read_baseline(path: Path) -> dict[str, Any]:
    """Return the version and the size of an earlier run, and its results by sites and kernels."""
    try:
        facts = json.loads(path.read_bytes())
        results = {
            (each["sites"], *each["kernels"]): each
            for each in facts["results"]
            if min(each["core_seconds"], each["one_thread_seconds"]) > 0
        }
        return {"version": facts.get("version"), "p": facts["variables"], "results": results}
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{path} is not what spbss bench --json prints ({error!r})") from None


def _set_beside(results: list[Result], earlier: dict[str, Any], p: int, path: Path) -> None:
    """Add to each result the time of its like in an earlier run, and whether the answer moved."""
    for result in results:
        old = earlier["results"].get((result["sites"], *result["kernels"]))
        if old is None or earlier["p"] != p:
            result["baseline"] = None
            say(f"{path} has no run with these variables and kernels at {result['sites']:,} sites")
            continue
        same = None
        if np.isclose(old.get("checksum", np.nan), result["checksum"], rtol=1e-12, atol=0):
            ours, theirs = result["pseudo_eigenvalues"], old["pseudo_eigenvalues"]
            same = (old["pair_counts"], len(theirs)) == (result["pair_counts"], len(ours))
            same = same and np.allclose(ours, theirs, 0, UNMIXING_TOLERANCE * max(ours))
            result["differing"] += [] if same else ["the comparison with the baseline"]
        result["baseline"] = {"version": earlier["version"], "same_answer": same}
        result["baseline"] |= {key: old[key] for key in ("core_seconds", "one_thread_seconds")}
    if not any(result["baseline"] for result in results):
        raise ValueError(f"nothing in {path} can be compared; use the options of that run")


def _describe_baseline(result: Result) -> str:
    old = result["baseline"]
    before, now = old["one_thread_seconds"], result["one_thread_seconds"]
    answer = {
        True: "The answer is the same.",
        False: "The answer has changed.",
        None: "The baseline holds no answer for these data.",
    }[old["same_answer"]]
    return (
        f"At {result['sites']:,} sites one thread takes {now / before:.2f} times the baseline's "
        f"{before:.3g} s. {answer}"
    )


def _cells(result: Result) -> list[str]:
    alone = result["one_thread_seconds"]
    cells = [f"{result['sites']:,}", f"{result['core_seconds']:.3g}", f"{alone:.3g}"]
    for seconds in (result["scipy_seconds"], result["reference_seconds"]):
        ratio = seconds and f"{seconds / alone:,.{int(seconds < 10 * alone)}f}"
        cells += [f"{seconds:.3g}", ratio] if ratio else ["-", "-"]
    differences = (result[key] for key in DIFFERENCES.values())
    return cells + ["-" if each is None else f"{each:.0e}" for each in differences]


def _line(cells: Sequence[str]) -> str:
    return " ".join(f"{cell:>9}" for cell in cells)
