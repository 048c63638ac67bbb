import json

import numpy as np
import pytest

from spbss_toolkit.cli import bench
from support import run_python


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(bench, "MAX_RUNS", 1)


@pytest.mark.parametrize("kernels", [["auto"], ["ball:2", "ring:1:3", "ring:0:1:closed"]])
def test_the_three_versions_agree(spbss, kernels, monkeypatch):
    monkeypatch.setattr(bench, "MAX_REFERENCE_SITES", 300)
    printed = spbss("bench", "--sites", 300, 301, "--variables", 3, "--kernels", *kernels, "--json")
    facts = json.loads(printed.out)
    small, large = facts["results"]
    assert facts["agree"] and 0 < small["difference"] < 1e-12
    assert small["reference_seconds"] > 0 and large["scipy_seconds"] > 0
    assert large["reference_seconds"] is None and "reference runs up to 300" in printed.err


def test_scipy_is_left_out_where_it_cannot_go(spbss, monkeypatch):
    line = spbss("bench", "--sites", 200, "--kernels", "gauss:2").out.splitlines()[2].split()
    assert line[0] == "200" and line[3:5] == ["-", "-"] and float(line[5]) > 0
    monkeypatch.setattr(bench, "MAX_SPARSE_PAIRS", 100)
    assert (
        json.loads(spbss("bench", "--sites", 200, "--json").out)["results"][0]["scipy_seconds"]
        is None
    )


def test_a_disagreement_and_bad_options_fail(spbss, monkeypatch):
    assert "--sites" in spbss("bench", "--sites", 5, status=1).err
    right = bench.sparse_covariances
    monkeypatch.setattr(bench, "sparse_covariances", lambda *given: right(*given) * np.exp(1e-8))
    assert "differ by more than" in spbss("bench", "--sites", 200, status=1).err


def test_it_needs_no_extra():
    code = """
    import sys
    for name in ("pandas", "matplotlib", "PIL", "sklearn", "xarray", "dask", "rasterio", "pyarrow"):
        sys.modules[name] = None
    from spbss_toolkit.cli import bench, main
    bench.MAX_RUNS = 1
    print(main(["bench", "--sites", "200", "--variables", "2"]))
    """
    assert run_python(code).endswith("\n0")
