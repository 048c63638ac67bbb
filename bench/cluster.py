"""Parquet data larger than the workers' memory, beside another release and beside one machine.

It needs about 12 GB of temporary disk, and as much memory for the check against one machine.
"""

import os
import signal
import tempfile
import threading
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import spbss_ext as sb
from runner import header, in_interpreter, options, row, run, size
from timing import check, four_rings, resident_bytes, timed, waves_at

PART, COLUMNS, WORKER_MEMORY = 500_000, [f"v{j}" for j in range(10)], 2_000_000_000
ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
KEEP_FREED_MEMORY = {  # the settings of glibc's allocator that docs/large-data.md suggests
    "MALLOC_TRIM_THRESHOLD_": 2**29,
    "MALLOC_MMAP_THRESHOLD_": 2**28,
    "MALLOC_ARENA_MAX": 1,
}


def write(folder: Path, across: int, tiled: bool) -> None:
    """Write `across` squared files. Each holds a square tile, or else points from everywhere."""
    for part in range(across**2):
        rng = np.random.default_rng(part)
        coords = rng.uniform(0, 1, (size(PART, 5000), 2))
        coords = (coords + divmod(part, across) if tiled else coords * across) * len(coords) ** 0.5
        table = pd.DataFrame(np.c_[coords, waves_at(coords, 10, rng)], columns=["x", "y", *COLUMNS])
        table.to_parquet(folder / f"{part:04}.parquet", compression=None, use_dictionary=False)


def fit(folder: Path) -> sb.SBSSResult:
    frame = dd.read_parquet(folder)
    return sb.distributed.jd_sbss(frame[["x", "y"]], frame[COLUMNS], four_rings(6))


def on_cluster(
    folder: Path, allocator: dict[str, int], kill_after: float | None
) -> tuple[float, int, list[list[float]]]:
    """Fit on a fresh cluster. Return the time, the workers' peak of memory, and the unmixing."""
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"  # so that workers give memory back
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": WORKER_MEMORY}
    with (
        dask.config.set({ENVIRONMENT: dask.config.get(ENVIRONMENT) | allocator}),
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **settings) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.run(os.getpid).values())
        if kill_after:
            threading.Timer(kill_after, os.kill, (min(workers), signal.SIGKILL)).start()
        seconds, result = timed(fit, folder, repeat=1)
        assert (workers == set(client.run(os.getpid).values())) == (kill_after is None)
        peak = max(client.run(resident_bytes, "VmHWM").values())
    return seconds, peak, result.unmixing.tolist()


def on_one_machine(folder: Path) -> np.ndarray:
    def read() -> list[np.ndarray]:
        return [pd.read_parquet(folder, columns=c).to_numpy().copy() for c in (["x", "y"], COLUMNS)]

    reading, (coords, X) = timed(read, repeat=1)
    fitting, result = timed(sb.jd_sbss, coords, X, four_rings(6), repeat=1)
    row(f"one machine: {reading:.3g} s to read, {fitting:.3g} s to fit", reading + fitting, "")
    return result.unmixing


def compare(tiled: bool) -> None:
    def measured(
        name: str, allocator: dict[str, int], kill: float | None = None, python: str | None = None
    ) -> tuple[float, np.ndarray]:
        seconds, peak, unmixing = in_interpreter(python, on_cluster, folder, allocator, kill)
        row(name, seconds, f"{peak / 1e6:.0f}")
        return seconds, np.array(unmixing)

    across = size(10, 2)
    with tempfile.TemporaryDirectory() as name:
        write(folder := Path(name), across, tiled)
        n = across**2 * size(PART, 5000)
        header(f"{n:,} points " + ("in tiles" if tiled else "in no order"), "seconds", "worker MB")
        seconds, calm = measured(f"two workers of {WORKER_MEMORY / 1e9:g} GB", {})
        if options.against:
            check(calm, measured("the other release", {}, python=options.against)[1])
        if not options.quick:  # which may end before the kill
            assert (measured("one worker killed part way", {}, 0.6 * seconds)[1] == calm).all()
            assert (measured("the allocator keeps memory", KEEP_FREED_MEMORY)[1] == calm).all()
        check(calm, on_one_machine(folder))


def tiled() -> None:
    compare(tiled=True)


def unordered() -> None:
    compare(tiled=False)


if __name__ == "__main__":
    run(__doc__, tiled, unordered)
