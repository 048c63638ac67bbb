"""The reference shares no computation with the code that it checks."""

import inspect
import sys

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import assert_close, lattice, peak_bytes, waves

COORDS, X = waves(120)
ROWS = np.arange(len(X))
CASES = {
    "plain": (COORDS, ["rings:0,1,2", "ball:1", "gauss:1", "ring:1:2:closed"], {}),
    "lists": (COORDS.tolist(), "rings:0,1,2", {"scatter": "normalized", "pca": 2}),
    "direction": (COORDS, "rings:0,2,4:azimuth=30", {"groups": np.array(["a", "b"])[ROWS % 2]}),
    "time": (COORDS, ["ball:2:lag=0", "ball:2:lag=1"], {"time": ROWS % 3}),
    "sphere": (COORDS, "rings:0,150,300:azimuth=70", {"metric": "haversine"}),
    "float32": ((lattice(12, 10) / 10).astype(np.float32), "rings:0,0.1,0.2", {}),
    "custom": (COORDS, [sb.Custom(lambda h: h[:, 0] ** 2, 2), sb.Weights(np.eye(120, k=1))], {}),
    "trend": (COORDS, "rings:0,1,2", {"scatter": "difference", "whitening": "ball:1"}),
}
# The modules that may run: they check options, read kernels and hold results.
STORES = {("spbss_ext._kernels", "_store")}  # which only makes a kernel
ALLOWED = {
    "reference",
    "_kernels",
    "_base.checks",
    "_base.runtime",
    "_result.attributes",
    "_input.tables",
    "_transforms",
}


@pytest.mark.parametrize("case", CASES)
def test_arrays_and_explicit_kernels_need_only_numpy_and_scipy(case):
    coords, kernels, options = CASES[case]
    expected = sb.jd_sbss(coords, X, kernels, **options)
    run, called = sb.reference.jd_sbss, set()

    def record(frame, event, function):
        if event == "call":
            called.add((frame.f_globals.get("__name__", ""), frame.f_code.co_name))
        elif event == "c_call":
            called.add((getattr(function, "__module__", None) or "", function.__name__))

    sys.setprofile(record)
    try:
        fit = run(coords, X, kernels, **options)
    finally:
        sys.setprofile(None)
    ours = {m.partition(".")[2] for m, name in called if m[:5] == "spbss" and name != "__init__"}
    assert "reference" in ours and ours <= ALLOWED
    assert not {("spbss_ext._kernels", name) for name in vars(sb.Kernel)} & (called - STORES)
    assert np.array_equal(fit.pair_counts, expected.pair_counts)
    assert_close(fit.sources, expected.sources, 1e-7)


def test_the_edge_rule_by_hand():
    for scale in (1, 0.1):
        fit = sb.reference.jd_sbss(
            np.array([0, 2, 4]) * scale, [1, 0, 2], sb.rings(np.array([0, 2, 4]) * scale)
        )
        assert fit.pair_counts.tolist() == [2, 1]


def test_other_input_goes_through_the_door():
    expected = sb.reference.jd_sbss(COORDS, X, "ball:1").sources
    assert_close(
        sb.reference.jd_sbss(pd.DataFrame(COORDS), pd.DataFrame(X), "ball:1").sources, expected
    )
    with pytest.raises(ValueError, match="row 0, column 0"):
        sb.reference.jd_sbss(COORDS, np.where(X[0, 0] == X, np.nan, X), "ball:1")
    with pytest.raises(ValueError, match="pass coords.T"):
        sb.reference.jd_sbss(COORDS.T, X, "ball:1")


@pytest.mark.parametrize("case", CASES)
def test_blocks_of_rows_give_the_same_sums(case, monkeypatch):
    coords, kernels, options = CASES[case]
    monkeypatch.setattr(sb.reference, "BLOCK_PAIRS", 6 * len(X))
    found, fit = (each.jd_sbss(coords, X, kernels, **options) for each in (sb.reference, sb))
    assert_close(found.diagonalized, fit.diagonalized, 1e-7)
    assert list(found.pair_counts) == list(fit.pair_counts)


def test_the_memory_does_not_grow_with_the_square_of_the_rows():
    coords, rows = waves(2500)
    assert peak_bytes(lambda: sb.reference.jd_sbss(coords, rows, "ball:2", pca=2)) < 2500**2 * 4


@pytest.mark.parametrize("transform", [None, "log", "ilr", "normal_scores"])
def test_it_takes_every_keyword_of_the_core(transform):
    parameters = inspect.signature(sb.jd_sbss).parameters.values()
    options = {each.name: each.default for each in parameters if each.kind == each.KEYWORD_ONLY}
    options |= {"transform": transform, "nan_policy": "omit"}
    parts, kernels = np.exp(X / 5), ["ball:1", sb.Weights(np.eye(120, k=1))]
    parts[3, 1] = np.nan
    found, fit = (each.jd_sbss(COORDS, parts, kernels, **options) for each in (sb.reference, sb))
    for name in ("sources", "unmixing", "mixing"):
        assert_close(getattr(found, name), getattr(fit, name), 1e-7)
    assert_close(found.transform(parts), fit.sources, 1e-7)
    with pytest.raises(ValueError, match=r"reference\.refine"):
        sb.reference.jd_sbss(COORDS, X, refine=True)
