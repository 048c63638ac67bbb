"""Data and comparisons that several test modules use."""

import ctypes.util
import inspect
import json
import os
import pickle
import subprocess
import sys
import textwrap
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import helmert

import spbss_ext as sb

ROOT = Path(__file__).parent.parent
ORACLE = ROOT / "tests" / "oracle"
FAULTS = ROOT / "tests" / "faults"
SANITIZED = "san.so" in os.environ.get("LD_PRELOAD", "")


def polars():
    """Return Polars, or skip the rest of the test where its compiled part cannot load."""
    if sys.platform == "win32" and ctypes.util.find_library("bcryptprimitives") is None:
        pytest.skip("Polars needs bcryptprimitives.dll, which Wine lacks")
    return pytest.importorskip("polars")


def real_data(name):
    if not os.environ.get("SPBSS_DATA"):
        pytest.skip(f"set SPBSS_DATA to the folder that holds {name}")
    return Path(os.environ["SPBSS_DATA"]).resolve() / name


def moss():
    """Return the moss survey's coordinates in km, and its log-ratios."""
    table = np.genfromtxt(real_data("kola_moss.csv"), delimiter=",", skip_header=1)
    return table[:, 1:3] / 1000, np.log(table[:, 4:]) @ helmert(31).T


def stored(path):
    """Open a model file or a pickle."""
    if path.suffix == ".npz":
        return sb.load(path)
    if np.lib.NumpyVersion(np.__version__) < "1.26.1":
        pytest.skip("this NumPy cannot read the pickles of NumPy 2")
    return pickle.loads(path.read_bytes())


def oracle_cases(*methods):
    cases = json.loads((ORACLE / "cases.json").read_text())
    return [case for case in cases if case["method"] in methods]


def oracle_input(name):
    """Return coords, X and the times, if any."""
    table = np.genfromtxt(ORACLE / f"{name}.csv", delimiter=",", names=True)
    names = table.dtype.names
    coords = np.column_stack([table[n] for n in names if n in "xyz"])
    X = np.column_stack([table[n] for n in names if n.startswith("v")])
    return coords, X, table["t"] if "t" in names else None


def oracle_kernel(spec):
    options = dict(spec)
    return {"ball": sb.Ball, "ring": sb.Ring, "gauss": sb.Gauss}[options.pop("kind")](**options)


def waves(n=400, p=3, d=2, seed=0):
    """Return sites of unit density, and mixed noisy waves of different lengths."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, n ** (1 / d), (n, d))
    directions = rng.normal(size=(d, p))
    directions *= np.geomspace(0.3, 1.6, p) / np.linalg.norm(directions, axis=0)
    fields = np.sin(coords @ directions + rng.uniform(0, 6, p)) + 0.3 * rng.normal(size=(n, p))
    return coords, fields @ rng.normal(size=(p, p)) + rng.normal(size=p)


def factor_survey(n=600, p=20, seed=0):
    """Return sites, variables with noise of their own, and the three fields that move them."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, n**0.5, (n, 2))
    models = [sb.Matern(1.5, 2), sb.Matern(1, 1), sb.Matern(0.4, 1)]
    fields = sb.simulate(coords, models, random_state=rng)
    fields = np.c_[fields[:, 0], np.exp(fields[:, 1] / 2), np.tanh(2 * fields[:, 2])]
    fields = (fields - fields.mean(axis=0)) / fields.std(axis=0)
    mixing = (np.arange(p)[:, None] % 4 == np.arange(3)) * rng.uniform(0.6, 1.2, (p, 3))
    mixing += 0.1 * rng.normal(size=(p, 3))
    return coords, fields @ mixing.T + rng.uniform(0.1, 0.4, p) * rng.normal(size=(n, p)), fields


def best_correlations(truth, sources):
    """Return for each column of the truth its greatest |r| with a source."""
    q = truth.shape[1]
    return np.abs(np.corrcoef(truth.T, sources.T)[:q, q:]).max(axis=1)


def drillholes(count, samples, side):
    """Return vertical holes in a square, with four samples to a unit of depth."""
    collars = np.random.default_rng(0).uniform(0, side, (count, 2))
    return np.c_[np.repeat(collars, samples, axis=0), np.tile(np.arange(samples) / 4, count)]


def lattice(*shape):
    return np.indices(shape).reshape(len(shape), -1).T.astype(float)


def scene(*shape, p=3):
    rng, index = np.random.default_rng(0), lattice(*shape)
    fields = np.sin(index @ rng.normal(size=(len(shape), p)) * np.linspace(0.1, 1, p))
    data = (fields + 0.3 * rng.normal(size=fields.shape)) @ rng.normal(size=(p, p)) + 100
    return data.reshape(*shape, p)


def write_tiff(path, cube, *, crs="EPSG:32635", nodata=None, **properties):
    """Write (rows, columns, bands) north up, in pixels 30 wide and 20 high."""
    import rasterio

    rows, columns, count = cube.shape
    place = rasterio.Affine(30, 0, 5e5, 0, -20, 7e6)
    profile = {"dtype": cube.dtype, "nodata": nodata, "crs": crs, "transform": place}
    with rasterio.open(path, "w", "GTiff", columns, rows, count, **profile) as file:
        for name, value in properties.items():
            setattr(file, name, value)
        file.write(np.moveaxis(cube, -1, 0))


def assert_close(actual, expected, tol=1e-10):
    """Compare arrays relative to the largest expected entry."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * np.nanmax(np.abs(expected)))


def assert_same_sources(a, b, tol=1e-7):
    """Compare components in order, up to sign."""
    assert_close(a * np.sign(np.nansum(a * b, axis=0)), b, tol)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run_python(code, timeout=120, **env):
    """Run code in a new interpreter that can import this module, and return what it prints."""
    env = {**os.environ, **env}
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT / "tests"), env.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=env,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def public_objects():
    """Yield each public function, class, method and property, with its name."""
    for module in (sb, *(getattr(sb, name) for name in sb._SUBMODULES)):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", (value := getattr(module, name))
            ours = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("spbss")]
            for key, member in (item for each in ours for item in vars(each).items()):
                own = inspect.isroutine(member) or isinstance(member, property)
                if own and key != "set_fit_request" and (key[0] != "_" or key == "__call__"):
                    yield f"{name}.{key}", member
