import json
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ortho_group

import spbss_ext as sb
from spbss_toolkit.cli import bench
from spbss_toolkit.reference.comparison import Differences
from support import FAULTS, lattice, real_data, run_python, waves


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(bench, "MAX_RUNS", 1)


@pytest.mark.parametrize("kernels", [["auto"], ["ball:2", "ring:1:3", "ring:0:1:closed"]])
def test_the_three_versions_agree(spbss, kernels, monkeypatch):
    monkeypatch.setattr(bench, "MAX_REFERENCE_SITES", 300)
    monkeypatch.setattr(bench, "PART_SITES", 200)
    printed = spbss("bench", "--sites", 300, 301, "--variables", 3, "--kernels", *kernels, "--json")
    facts = json.loads(printed.out)
    small, large = facts["results"]
    assert facts["agree"] and 0 < small["difference"] < 1e-12
    assert small["reference_seconds"] > 0 and large["scipy_seconds"] > 0
    assert large["reference_seconds"] is None and "reference runs up to 300" in printed.err
    assert max(small["criterion_difference"], small["unmixing_difference"]) < 1e-7


def test_scipy_is_left_out_where_it_cannot_go(spbss, monkeypatch):
    line = spbss("bench", "--sites", 200, "--kernels", "gauss:2").out.splitlines()[2].split()
    assert line[0] == "200" and line[3:5] == ["-", "-"] and float(line[5]) > 0
    monkeypatch.setattr(bench, "MAX_SPARSE_PAIRS", 100)
    assert (
        json.loads(spbss("bench", "--sites", 200, "--json").out)["results"][0]["scipy_seconds"]
        is None
    )


def rotated(fit, angle=None):
    """Turn the answer at random, or two of its components by an angle. The matrices stay right."""
    Q = ortho_group.rvs(len(fit.unmixing), random_state=0)
    if angle is not None:
        Q = np.eye(len(Q))
        Q[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    turned = {"unmixing": Q @ fit.unmixing, "mixing": fit.mixing @ Q.T}
    return replace(fit, **turned, diagonalized=Q @ fit.diagonalized @ Q.T)


FAULTY = {
    "a random rotation": (rotated, "unmixing"),
    "a slight rotation": (lambda fit: rotated(fit, 2e-5), "unmixing"),
    "its unmixing alone": (lambda fit: replace(fit, unmixing=rotated(fit).unmixing), "unmixing"),
    "its scale": (lambda fit: replace(fit, unmixing=fit.unmixing * (1 + 1e-8)), "criterion"),
    "a matrix": (lambda fit: replace(fit, diagonalized=fit.diagonalized * (1 + 1e-8)), "matrices"),
}


@pytest.mark.parametrize("fault", FAULTY)
@pytest.mark.parametrize("version", [bench, sb.reference], ids=["core", "reference"])
@pytest.mark.parametrize(("n", "kernels"), [(200, "rings:0,1,2"), (400, "gauss:1")])
def test_a_wrong_answer_fails_also_in_a_part(spbss, monkeypatch, fault, version, n, kernels):
    right, (spoil, name) = version.jd_sbss, FAULTY[fault]
    monkeypatch.setattr(version, "jd_sbss", lambda *a, **k: spoil(right(*a, **k)))
    monkeypatch.setattr(bench, "MAX_REFERENCE_SITES", 300)
    monkeypatch.setattr(bench, "PART_SITES", 250)
    words = "--sites", n, "--variables", 3, "--kernels", kernels, "--json"
    printed = spbss("bench", *words, status=1)
    assert json.loads(printed.out)["agree"] is False and f"the {name}" in printed.err


def test_a_wrong_matrix_of_scipy_fails(spbss, monkeypatch):
    right = bench.sparse_covariances
    monkeypatch.setattr(bench, "sparse_covariances", lambda *given: right(*given) * np.exp(1e-8))
    assert "differ by more than" in spbss("bench", "--sites", 200, status=1).err


@pytest.mark.parametrize(("gap", "differs"), [(1e-7, False), (1e-5, True)])
def test_only_tied_components_may_mix(gap, differs):
    coords, X = waves(200, 3)
    fit = sb.jd_sbss(coords, X, "rings:0,1,2")
    fit = replace(fit, diagonalized=np.array([np.diag([1 + gap, 1, 0.3]), np.diag([0.5, 0.5, 0])]))
    assert bool(Differences.between(rotated(fit, 0.6), fit).excessive(X)) == differs
    assert Differences.between(rotated(fit), fit).excessive(X)


def test_another_local_maximum_is_told_from_a_wrong_rotation():
    rng = np.random.default_rng(10)
    coords, X = rng.uniform(0, 20, (400, 2)), rng.normal(size=(400, 8))
    fit = sb.jd_sbss(coords, X, sb.rings(range(9)))
    start = rotated(fit)
    U = sb.joint_diagonalize(start.diagonalized).rotation
    turned = {"unmixing": U @ start.unmixing, "mixing": start.mixing @ U.T}
    found = Differences.between(
        replace(fit, **turned, diagonalized=U @ start.diagonalized @ U.T), fit
    )
    assert found.unmixing > 0.1 and found.two_maxima and not found.excessive(X)
    assert not Differences.between(start, fit).two_maxima


def test_it_says_when_it_compared_nothing(spbss, tmp_path):
    table = pd.read_csv(FAULTS / "ppm.csv")
    table.assign(total=table["Cu"] + table["Zn"]).to_csv(tmp_path / "sum.csv", index=False)
    printed = spbss("bench", tmp_path / "sum.csv", "--coords", "x", "y", "--json")
    assert json.loads(printed.out)["agree"] is None and "nothing was compared" in printed.err


def test_a_first_call_is_never_timed(monkeypatch):
    clock, costs = [0.0], iter([5.0, 2.0])
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    assert bench._timed(lambda: clock.insert(0, clock[0] + next(costs)))[0] == 2


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
def test_a_file_with_repeated_sites_edges_gaps_and_wide_units(spbss, tmp_path, metric):
    nodes = lattice(14, 14) / 10 + ([5e5, 7e6] if metric == "euclidean" else [20, 60])
    X = np.exp(waves(len(nodes) + 20, 3)[1] / 8) * [1e-6, 1, 1e6]
    X[7, 0] = np.nan
    table = pd.DataFrame(np.c_[np.r_[nodes, nodes[:20]], X], columns=["x", "y", "Au", "Cu", "Fe"])
    table.to_csv(tmp_path / "in.csv", index=False)
    kernels = ["ball:0.1", "ring:0.2:0.5:closed"] if metric == "euclidean" else ["rings:0,12,25"]
    words = "--coords", "x", "y", "--nan-policy", "omit", "--metric", metric, "--json"
    facts = json.loads(spbss("bench", tmp_path / "in.csv", *words, "--kernels", *kernels).out)
    (result,) = facts["results"]
    assert facts["agree"] and result["sites"] == result["reference_sites"] == len(X) - 1
    assert (result["scipy_seconds"] is None) == (metric == "haversine")


@pytest.mark.slow
def test_the_moss_survey_agrees(spbss):
    words = "--coords", "XCOO", "YCOO", "--transform", "ilr", "--json"
    facts = json.loads(spbss("bench", real_data("kola_moss.csv"), *words).out)
    assert facts["agree"] and facts["variables"] == 30


def test_a_baseline_gives_its_time_and_fails_a_changed_answer(spbss, tmp_path):
    words, path = ("bench", "--variables", 3, "--sites", 200), tmp_path / "old.json"
    facts = json.loads(spbss(*words, "--json").out)
    (result,) = facts["results"]
    result["one_thread_seconds"] = 1000
    path.write_text(json.dumps(facts), "utf-16")  # as PowerShell redirects it
    printed = spbss(*words, 201, "--baseline", path)
    assert "0.00 times the baseline's 1e+03 s. The answer is the same" in printed.out
    assert "no run with these variables and kernels at 201 sites" in printed.err
    assert "nothing in" in spbss("bench", "--sites", 200, "--baseline", path, status=1).err

    result["pseudo_eigenvalues"][0] *= 1.0001
    path.write_text(json.dumps(facts))
    assert "has changed" in spbss(*words, "--baseline", path, status=1).out
    del result["checksum"], result["pseudo_eigenvalues"], facts["version"]  # as 0.4.0 printed it
    path.write_text(json.dumps(facts))
    assert "holds no answer" in spbss(*words, "--baseline", path).out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--sites", 5], "--sites"),
        (["--transform", "log"], "--transform is for reading a FILE"),
        ([FAULTS / "ppm.csv", "--sites", 100], "for simulated surveys"),
        (["--baseline", FAULTS / "ppm.csv"], "not what spbss bench --json prints"),
    ],
)
def test_bad_options_are_refused(spbss, words, message):
    assert message in spbss("bench", *words, status=1).err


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
