import math
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from textwrap import dedent

import numpy as np
import pytest

import spbss_ext as sb
from spbss_ext._base.runtime import cpu_quota, quantile
from support import SANITIZED, assert_close, run_python, waves

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's fork, affinity or limits")
plain_memory = pytest.mark.skipif(SANITIZED, reason="the sanitizer has its own allocator")
PRELUDE = "import os, numpy as np, spbss_ext as sb; from support import waves\n"


def run(code, **env):
    return run_python(PRELUDE + dedent(code), **env)


@pytest.mark.parametrize(
    ("n", "p", "kernels", "scatter"),
    [
        (150_000, 3, "auto", "covariance"),
        (20_000, 10, ["ball:3", "gauss:1", sb.Custom(lambda h: np.cos(h[:, 0]), 1)], "normalized"),
        (20_000, 1, "rings:0,2,9", "difference"),
        (3000, 70, "rings:0,1,2", "covariance"),
    ],
)
def test_any_thread_count_gives_the_same_bits(n, p, kernels, scatter):
    data = waves(n, p)
    fits = [sb.jd_sbss(*data, kernels, scatter=scatter, n_threads=t) for t in (1, 2, 7)]
    for fit in fits[1:]:
        assert (fit.sources == fits[0].sources).all()
        assert (fit.diagonalized == fits[0].diagonalized).all()


@linux
@plain_memory
def test_a_forked_child_can_fit():
    code = """
        import multiprocessing
        def fit(_):
            return sb.jd_sbss(*waves(60_000), n_threads=2).unmixing.tobytes()
        first = fit(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map_async(fit, range(2)).get(60) == [first, first])
    """
    assert run(code) == "True"


def test_the_core_has_threads():
    # Each call of the kernel waits until a second thread has made one.
    callers, both = set(), threading.Event()

    def kernel(lags):
        callers.add(threading.get_ident())
        if len(callers) > 1 or not both.wait(20):
            both.set()
        return np.ones(len(lags))

    sb.local_covariances(*waves(30_000), sb.Custom(kernel, 1), n_threads=2)
    assert len(callers) == 2


def test_python_threads_fit_at_once():
    data = [waves(30_000, seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda d: sb.jd_sbss(*d, n_threads=2), data))
    for fit, alone in zip(together, data, strict=True):
        assert (fit.sources == sb.jd_sbss(*alone).sources).all()


def test_no_call_touches_the_filters_of_warnings(monkeypatch):
    coords, X = waves(40, 2)
    X[::7, 0] = np.nan
    sb.fit_field(coords, X, nan_policy="partial")  # libraries may set filters as they are imported
    monkeypatch.setattr("warnings.catch_warnings", None)
    assert len(sb.fit_field(coords, X, nan_policy="partial").models) == 2


def test_the_gil_is_released_in_the_core():
    # With a huge switch interval another thread runs only when this one lets go of the GIL.
    from spbss_ext._base.backend import core

    coords, ticks, stop = waves(300_000, 1)[0], [], threading.Event()

    def tick():
        while not stop.wait(1e-4):
            ticks.append(1)

    interval, other = sys.getswitchinterval(), threading.Thread(target=tick)
    sys.setswitchinterval(100)
    other.start()
    try:
        before = len(ticks)
        for _ in range(10):
            core.SiteIndex(coords, segment=None, n_segments=1, threads=1)
        during = len(ticks) - before
    finally:
        stop.set()
        sys.setswitchinterval(interval)
    assert during > 0


def test_the_default_thread_count_follows_the_environment():
    assert run("print(sb.build_config()['n_threads'])", OMP_NUM_THREADS="1") == "1"


@linux
def test_the_default_thread_count_follows_the_affinity_mask():
    code = """
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        print(sb.build_config()["n_threads"])
    """
    assert run(code) == "1"


@linux
@pytest.mark.parametrize("setting", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}])
def test_binding_keeps_the_default_thread_count(setting):
    code = """
        fit = sb.jd_sbss(*waves(60_000))
        print(sb.build_config()["n_threads"], fit.unmixing.tobytes().hex())
    """
    assert run(code, **setting) == run(code)


@linux
def test_small_fits_start_no_thread_and_large_ones_share_a_team():
    code = """
        small, large = waves(500), waves(100_000)
        def threads():
            return set(os.listdir("/proc/self/task"))
        import threading  # the thread sanitizer starts a thread of its own with the first
        threading.Thread(target=threading.Event().wait, daemon=True).start()
        before = threads()
        sb.jd_sbss(*small, "rings:0,1,2", n_threads=3)
        print(threads() == before)
        sb.jd_sbss(*large, n_threads=2)
        team = threads()
        sb.jd_sbss(*large, n_threads=2)
        print(threads() == team, len(team - before) == 1)
    """
    assert run(code, OPENBLAS_NUM_THREADS="1").split() == ["True"] * 3


@linux
@plain_memory
def test_a_child_that_python_did_not_fork_can_fit():
    code = """
        import ctypes
        data = waves(60_000)
        first = sb.jd_sbss(*data, n_threads=3).unmixing
        if (child := ctypes.PyDLL(None).fork()) == 0:
            os._exit(int((sb.jd_sbss(*data, n_threads=3).unmixing != first).any()))
        print(os.waitpid(child, 0)[1])
    """
    assert run(code) == "0"


@pytest.mark.skipif(not sb.build_config()["openmp"], reason="threadpoolctl steers only OpenMP")
def test_the_default_thread_count_follows_threadpoolctl():
    with pytest.importorskip("threadpoolctl").threadpool_limits(1):
        assert sb.build_config()["n_threads"] == 1


@linux
@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/", {"cpu.max": "50000 100000"}, 0.5),
        ("0::/a/b", {"a/cpu.max": "100000 100000", "a/b/cpu.max": "max 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "7", "cpu/cpu.cfs_period_us": "10"}, 0.7),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "10"}, math.inf),
    ],
)
def test_the_default_thread_count_follows_a_cpu_quota(
    tmp_path, monkeypatch, membership, files, quota
):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path, tmp_path / "membership") == quota
    unlimited = sb.build_config()["n_threads"]
    monkeypatch.setattr("spbss_ext._base.runtime._recent_quota", lambda second: quota)
    assert sb.build_config()["n_threads"] == (1 if quota <= 1 else unlimited)


def test_the_baseline_path_can_be_forced_and_agrees():
    code = """
        import sys
        print(sb.build_config()["simd"], "spbss_ext._core_avx2" in sys.modules)
        print(*sb.jd_sbss(*waves(5000, 5), ["ball:2", "gauss:2"]).unmixing.ravel())
    """
    config, numbers = run(code, SPBSS_SIMD="baseline").splitlines()
    assert config == "baseline False"
    expected = sb.jd_sbss(*waves(5000, 5), ["ball:2", "gauss:2"]).unmixing.ravel()
    assert_close(np.array(numbers.split(), float), expected, 1e-8)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    "job",
    [
        "sb.jd_sbss(coords, X, 'gauss:100:azimuth=30', n_threads={})",
        "sb.joint_diagonalize(M + M.swapaxes(1, 2), tol=0, n_threads={})",
        "sb.ordinary_kriging(*few, coords, sb.Matern(0.5, 9), n_neighbors=8000, n_threads={})",
    ],
)
def test_ctrl_c_stops_a_job_that_would_take_minutes(job, threads):
    code = f"""
        import signal, threading, time
        coords, X = waves(300_000)
        M = np.random.default_rng(0).normal(size=(6, 300, 300))
        few = coords[:8000], X[:8000]
        sb.ordinary_kriging(coords[:9], X[:9], coords[:9], sb.Matern(0.5, 9))  # for its imports
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.7, signal.raise_signal, [signal.SIGINT]).start()
        start = time.monotonic()
        try:
            {job.format(threads)}
        except KeyboardInterrupt:
            print(time.monotonic() - start - 0.7)
    """
    assert float(run(code)) < (20 if SANITIZED else 2)


@pytest.mark.parametrize("threads", [1, 3])
def test_an_exception_in_a_custom_kernel_comes_through(threads):
    def fails(lags):
        raise ZeroDivisionError("from the kernel")

    with pytest.raises(ZeroDivisionError, match="from the kernel"):
        sb.jd_sbss(*waves(20_000), sb.Custom(fails, 2), n_threads=threads)


@linux
@plain_memory
@pytest.mark.slow
def test_running_out_of_memory_raises():
    code = """
        import resource
        small, data = waves(500, 40), waves(200_000, 40)
        sb.jd_sbss(*small)
        outcomes = set()
        for spare in (1, 4, 10, 20, 40, 70, 90, 2000):
            used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + spare * 2**20, -1))
            try:
                sb.local_covariances(*data, sb.rings(np.linspace(0, 2, 30)), n_threads=4)
                outcomes.add("fits")
            except MemoryError:
                outcomes.add("raises")
            resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
        print(*sorted(outcomes))
    """
    assert run(code) == "fits raises"


@pytest.mark.parametrize(
    "job",
    [
        "sb.jd_sbss(*data, 'gauss:3', n_threads=1)",
        "sb.jd_sbss(*data, 'gauss:3', n_threads=2, progress=True)",
        "sb.jd_sbss(*data, sb.Custom(lambda h: np.cos(h[:, 0]), 3), n_threads=3)",
    ],
)
@plain_memory
def test_the_interpreter_exits_beside_a_daemon_thread_in_the_core(job):
    code = f"""
        import threading, time
        data = waves(40_000)
        class Slow:
            def __del__(self, sleep=time.sleep):
                sleep(0.3)  # so that the thread surely asks for the GIL during the exit
        def work():
            while True:
                {job}
        {job}
        threading.Thread(target=work, daemon=True).start()
        time.sleep(0.1)
        import sys, types
        sys.modules["slow"] = types.ModuleType("slow")
        sys.modules["slow"].last = Slow()
        print("done")
    """
    assert run(code) == "done"


@linux
@plain_memory
def test_a_fork_beside_a_thread_that_computes_a_property_does_not_hang():
    code = """
        import signal, threading
        from spbss_ext._base.runtime import cached_property
        inside, leave = threading.Event(), threading.Event()
        class Holder:
            @cached_property
            def value(self):
                if not inside.is_set():
                    inside.set()
                    leave.wait()
                return 7
        threading.Thread(target=lambda: Holder().value).start()
        inside.wait()
        if (child := os.fork()) == 0:
            signal.alarm(10)
            os._exit(Holder().value)
        leave.set()
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    """
    assert run(code) == "7"


@linux
@plain_memory
@pytest.mark.parametrize(
    ("limit", "env"),
    [
        (
            "os.getuid() or os.setuid(54321); resource.setrlimit(resource.RLIMIT_NPROC, (30, 30))",
            {},
        ),
        ("os.getuid() or os.setuid(54321); resource.setrlimit(resource.RLIMIT_NPROC, (1, 1))", {}),
        ("resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))", {"OMP_STACKSIZE": "1G"}),
    ],
)
def test_fewer_threads_serve_where_the_system_refuses_some(limit, env):
    code = f"""
        import resource
        data, small = waves(60_000), waves(300)
        options = dict(method="permute", n_boot=8)
        def results(n):
            test = sb.noise_test(*small, "auto", 1, **options, random_state=0, n_threads=n)
            return sb.jd_sbss(*data, n_threads=n).unmixing.tobytes(), test.pvalue
        expected = results(1)
        {limit}
        print(results(32) == expected)
    """
    assert run(code, OPENBLAS_NUM_THREADS="1", **env) == "True"


def test_a_thread_that_outlives_the_main_one_can_test_for_noise():
    code = """
        import threading
        def work():
            threading.main_thread().join()
            test = sb.noise_test(*waves(300), "auto", 1, method="permute", n_boot=8, n_threads=2)
            print(test.pvalue < 1)
        threading.Thread(target=work).start()
    """
    assert run(code) == "True"


@pytest.mark.parametrize("shape", [(1,), (2,), (101,), (58, 3)])
@pytest.mark.parametrize("q", [0, 0.25, 0.99, [0, 0.25, 0.75, 1]])
def test_quantiles_are_those_of_numpy(shape, q):
    values = np.random.default_rng(0).normal(size=shape)
    for first in (values.flat[0], np.nan):
        values.flat[0] = first
        np.testing.assert_array_equal(quantile(values, q), np.quantile(values, q, axis=0))
