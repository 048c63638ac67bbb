"""Every public call from several threads, with forks, Ctrl-C and exits at random moments (POSIX).

Each round is a process, forked from one that has made every call once and knows its result. Three
daemon threads make random calls. Meanwhile the main thread forks, is interrupted, or only waits,
and then the interpreter exits under the threads. A hang, an abort or a changed result fails the
round.
"""

import contextlib
import gc
import os
import pickle
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import spbss_ext as sb
from runner import header, row, run, size
from timing import uniform_survey

EVENTS = ("fork", "Ctrl-C", "exit")
THREADS, HANG_SECONDS = 3, 120
MODELS = [sb.Matern(1.5, 2, 0.9, 0.1), sb.Matern(0.5, 1)]

Calls = dict[str, Callable[[], Any]]


def public_calls(folder: Path) -> Calls:
    """Return a small job for each public function and method that computes, reads or writes."""
    import dask

    from spbss_ext.sklearn import SBSS

    dask.config.set(scheduler="synchronous")  # its pool of threads does not survive a fork
    large, (coords, X) = uniform_survey(60_000, 3), uniform_survey(240, 2)
    at, cube, positive = large[0][:3000] / 16, large[1].reshape(200, 300, 3), np.exp(X / 4)
    gapped = np.where(np.arange(240)[:, None] % 7 == [0, 3], np.nan, X)
    tied, wave = np.maximum(X, 0), sb.Custom(lambda h: np.cos(h[:, 0]), 1)
    fit, field = sb.jd_sbss(coords, X), sb.fit_field(coords, X, covariates=coords[:, 0])
    few = coords[:50], X[:50, :2]
    small_fit = sb.jd_sbss(*few)
    given = {"separation": fit, "models": MODELS}
    matrices = np.random.default_rng(0).normal(size=(3, 70, 70))
    np.savetxt(folder / "table.csv", X, delimiter=",", header="a,b", comments="")

    def saved() -> np.ndarray:
        field.save(path := folder / f"{os.getpid()}-{threading.get_ident()}.npz")
        return sb.load(path).sources

    def drawn() -> np.ndarray:
        from matplotlib.figure import Figure

        axes = sb.plot.variograms(field, axes=Figure().subplots(1, 2))
        return axes[0].lines[0].get_ydata()

    return {
        "jd_sbss": lambda: sb.jd_sbss(*large, n_threads=2).unmixing,
        "Custom": lambda: sb.local_covariances(large[0][:9000], large[1][:9000], wave, n_threads=2),
        "refine": lambda: sb.jd_sbss(coords, X, refine="gaussian").unmixing,
        "robust_sbss": lambda: sb.robust_sbss(coords, X).unmixing,
        "nonstationary_sbss": lambda: sb.nonstationary_sbss(*large, (2, 2)).unmixing,
        "jd_sbss_grid": lambda: sb.jd_sbss_grid(cube, ["ball:2", "gauss:9"]).unmixing,
        "distributed": lambda: sb.distributed.jd_sbss_grid(cube[:40], "ball:2").unmixing,
        "joint_diagonalize": lambda: (
            sb.joint_diagonalize(matrices @ matrices.swapaxes(1, 2), tol=0.1).rotation
        ),
        "noise_test": lambda: (
            sb.noise_test(coords, X, "auto", 1, method="permute", n_boot=9, random_state=0).pvalue
        ),
        "estimate_n_signals": lambda: sb.estimate_n_signals(coords, X),
        "stability": lambda: sb.stability(fit, coords, X, n_splits=2).scores,
        "asymptotics": lambda: sb.asymptotics(coords, MODELS, "ball:2").mdi_weights,
        "standard_errors": lambda: sb.standard_errors(small_fit, few[0]),
        "select_kernels": lambda: repr(sb.select_kernels(*few, ["ball:2", "ball:4"])),
        "simulate": lambda: sb.simulate(coords, MODELS, random_state=0),
        "ordinary_kriging": lambda: sb.ordinary_kriging(coords, X, at, MODELS),
        "fit_field": lambda: (
            sb.fit_field(coords, positive, transform="log", anisotropy=None).sources
        ),
        "ties": lambda: sb.fit_field(coords[:30], tied[:30, :1], transform="normal_scores").sources,
        "gaps": lambda: (
            sb.fit_field(coords, gapped, nan_policy="partial", **given).predict(at[:99]).std
        ),
        "predict": lambda: field.predict(at, covariates=at[:, 0], known={"x0": at[:, 1]}).quantile(
            0.9
        ),
        "realisations": lambda: field.simulate(at[:500], 2, covariates=at[:500, 0], random_state=0),
        "cross_validate": lambda: field.cross_validate(2).errors,
        "transform": lambda: fit.inverse_transform(fit.transform(large[1][:, :2])),
        "save and load": saved,
        "read_table": lambda: sb.io.read_table(folder / "table.csv").to_numpy(),
        "compositions": lambda: sb.compositions.ilr_inverse(sb.compositions.ilr(positive)),
        "outliers": lambda: sb.outliers.plant_global(X, random_state=0),
        "reference": lambda: sb.mdi(sb.reference.jd_sbss(coords, X, "ball:2").unmixing, fit.mixing),
        "sklearn": lambda: SBSS().fit(X, coords=coords).transform(X),
        "plot": drawn,
    }


def digest(call: Callable[[], Any]) -> int:
    result = call()
    return zlib.crc32(
        pickle.dumps(result) if isinstance(result, tuple) else np.asarray(result).tobytes()
    )


def our_filters() -> list[Any]:
    """Return the filters that bear on our warnings. pandas and scikit-learn add others briefly."""
    return [rule for rule in warnings.filters if issubclass(sb.SBSSWarning, rule[2])]


def one_round(calls: Calls, expected: dict[str, int], seed: int) -> None:
    """Run in a process of its own, which is to end normally with the status 0."""
    rng, filters = random.Random(seed), our_filters()

    def check(name: str) -> None:
        try:
            assert digest(calls[name]) == expected[name], "the result has changed"
        except Exception:
            if threading.main_thread().is_alive():  # after that, other libraries refuse work
                print(f"round {seed}, {name}:", traceback.format_exc(), file=sys.stderr, flush=True)
                os._exit(1)

    def work(names: list[str]) -> None:
        for name in names * 100:
            check(name)

    signal.alarm(HANG_SECONDS)
    # Dask and Matplotlib hold locks and settings of their own, so they run on the main thread only.
    shared = [name for name in calls if name not in ("distributed", "plot")]
    for _ in range(THREADS):
        threading.Thread(target=work, args=[rng.sample(shared, 9)], daemon=True).start()
    event, pause = EVENTS[seed % len(EVENTS)], rng.uniform(0, 0.2)
    if event == "fork":
        time.sleep(pause)
        if (child := os.fork()) == 0:
            signal.alarm(HANG_SECONDS // 2)
            check(rng.choice(shared))
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0, "the forked child failed"
    elif event == "Ctrl-C":
        name = rng.choice(shared)
        with contextlib.suppress(KeyboardInterrupt):
            threading.Timer(pause, os.kill, (os.getpid(), signal.SIGINT)).start()
            for _ in range(10_000):
                check(name)
        check(name)
    else:
        check(rng.choice(list(calls)))
        time.sleep(pause)
    assert our_filters() == filters or event == "exit", "the filters of warnings have changed"


def soak() -> None:
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setswitchinterval(1e-4)  # for many more ways in which the threads interleave
    folder, outcomes = Path(tempfile.mkdtemp()), Counter[tuple[str, int]]()
    calls = public_calls(folder)
    expected = {name: digest(call) for name, call in calls.items()}
    gc.freeze()  # or each exit would spend a second on the libraries' objects
    for seed in range(size(500, 3)):
        if (child := os.fork()) == 0:
            one_round(calls, expected, seed)
            sys.exit()
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        outcomes[EVENTS[seed % len(EVENTS)], status] += 1
        if status:
            print(f"round {seed} ended with {status}", file=sys.stderr, flush=True)
    shutil.rmtree(folder)
    header(f"Python {sys.version.split()[0]}, {len(calls)} calls", "exit status", "rounds")
    for (event, status), count in sorted(outcomes.items()):
        row(event, status, count)
    assert not any(status for _, status in outcomes)


if __name__ == "__main__":
    run(__doc__, soak)
