"""How a call runs: on which build, on how many threads, and whether it shows its progress."""

import functools
import math
import os
import platform
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import __version__
from .backend import core
from .checks import whole_number
from .pickling import public

MAX_THREADS = 1024


if TYPE_CHECKING:
    cached_property = functools.cached_property  # noqa: TID251
else:

    class cached_property(functools.cached_property):  # noqa: TID251
        """The standard one, without the lock that all objects of a class share before Python 3.12.

        A child that is forked while another thread holds that lock would wait for it for ever.
        """

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


def sorted_unique(values: ArrayLike) -> NDArray[Any]:
    """Return `np.unique(values)`, by sorting.

    Asked for the values alone, NumPy 2.3 and later use a hash table. That is slower for many
    values, and aborts an interpreter that exits while a daemon thread is in it.
    """
    return np.unique(values, return_counts=True)[0]


def quantile(values: NDArray[Any], q: ArrayLike) -> Any:
    """Return `np.quantile(values, q, axis=0)`, which in NumPy 2.4 uses that hash table too."""
    place = (len(values) - 1) * np.asarray(q, float)
    ends = np.array([np.floor(place), np.ceil(place)], int)
    low, high = np.partition(values, ends.ravel(), axis=0)[ends]
    t = (place % 1).reshape(place.shape + (1,) * (values.ndim - 1))
    between = np.where(t < 0.5, low + (high - low) * t, high - (high - low) * (1 - t))
    return np.where(np.isnan(values).any(axis=0), np.nan, between)[()]


def cpu_quota(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float:
    """Return the tightest limit, in CPUs, of this process's control group and those above it."""
    try:
        entries = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return math.inf
    quota = math.inf
    for _, controllers, path in entries:
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            base = root / ("cpu" if controllers else "") / folder
            try:
                limit, period = map(int, " ".join((base / n).read_text() for n in names).split())
            except (OSError, ValueError):  # no such group here, or "max"
                continue
            if limit > 0:
                quota = min(quota, limit / period)
    return quota


@functools.lru_cache(maxsize=1)
def _recent_quota(second: int) -> float:
    """Reading the files takes as long as a small fit does, so a reading serves for a second."""
    return cpu_quota()


def default_threads() -> int:
    """Return OpenMP's thread count, within the affinity mask and the CPU quota."""
    threads: float = core.max_threads()
    if hasattr(os, "sched_getaffinity"):
        processors = core.bound_processors() or len(os.sched_getaffinity(0))
        threads = min(threads, processors, _recent_quota(int(time.monotonic())))
    return max(1, math.ceil(threads))


@dataclass(frozen=True, repr=False, eq=False)
class Runtime:
    """The checked options `n_threads` and `progress`, which travel with the data of one call."""

    threads: int
    progress: bool = False

    @classmethod
    def of(cls, n_threads: int | None, progress: bool = False) -> "Runtime":
        if n_threads is None:
            return cls(default_threads(), bool(progress))
        return cls(whole_number("n_threads", n_threads, 1, MAX_THREADS), bool(progress))

    @contextmanager
    def stage(self, label: str) -> Iterator[Callable[[float], None]]:
        """Yield a function that shows the share of a stage that is done on standard error."""
        if not self.progress:
            yield lambda share: None
            return
        start, shown = time.monotonic(), -1

        def show(share: float) -> None:
            nonlocal shown
            percent = int(100 * min(1.0, max(0.0, share)))
            if percent > shown:
                shown, bar = percent, "#" * (percent // 4)
                line = f"\r{label:<18} [{bar:<25}] {percent:3d}% {time.monotonic() - start:5.1f} s"
                print(line, end="", file=sys.stderr, flush=True)

        show(0)
        try:
            yield show
            show(1)
        finally:
            print(file=sys.stderr)


@public()
def build_config() -> dict[str, str | int | bool]:
    """Describe this build and how it runs here, for bug reports.

    Returns:
        A dictionary of versions and settings. ``openmp`` is False in a build that starts its
        threads without OpenMP. ``simd`` is ``"avx2"`` or ``"baseline"``, ``instructions`` is
        ``"avx2"``, ``"sse2"``, ``"neon"`` or ``"plain"``, and ``n_threads`` is the default count.
    """
    import scipy

    return {
        "version": __version__,
        **core.build_info(),
        "n_threads": default_threads(),
        "python": platform.python_version(),
        "platform": platform.platform(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
