import json

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from spbss_ext import outliers
from support import assert_close, assert_same_sources, lattice, waves

COORDS = waves(900)[0]
MODELS = [sb.Matern(2, 1), sb.Matern(0.5, 1), *[sb.Matern(1, 1, 0, 1)] * 2]
Z = sb.simulate(COORDS, MODELS, random_state=0)
MIXING = np.random.default_rng(0).normal(size=(4, 4))
X, RINGS = Z @ MIXING.T, sb.rings([0, 1, 2])
ESTIMATORS = {
    "robust": lambda c, x, **k: sb.robust_sbss(c, x, RINGS, **k),
    "sd": lambda c, x, **k: sb.nonstationary_sbss(c, x, (2, 1), variant="sd", **k),
    "jd": lambda c, x, **k: sb.nonstationary_sbss(c, x, (2, 2), **k),
    "sjd": lambda c, x, **k: sb.nonstationary_sbss(c, x, (2, 2), variant="sjd", kernels=RINGS, **k),
    "noise": lambda c, x, **k: sb.noise_test(c, x, RINGS, 1, **k).fit,
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_handles_awkward_input_alike(name, tmp_path):
    estimate, gappy = ESTIMATORS[name], np.c_[X @ MIXING * 1e-6 + 1, np.ones(900)]
    gappy[3] = np.nan
    with pytest.raises(ValueError, match="row 3"):
        estimate(COORDS, gappy)
    with pytest.warns(sb.RankWarning):
        fit = estimate(COORDS, gappy, nan_policy="omit")
    expected = estimate(np.delete(COORDS, 3, 0), np.delete(X, 3, 0))
    assert_same_sources(np.delete(fit.sources, 3, 0), expected.sources, 1e-5)
    assert_close(fit.unmixing @ fit.mixing, np.eye(4))
    fit.save(tmp_path / "m.npz")
    assert sb.load(tmp_path / "m.npz").summary() == fit.summary()


@pytest.mark.parametrize("radial", ["sign", "winsor", "qwinsor"])
@pytest.mark.parametrize("copies", [1, 30])
def test_rows_exactly_at_the_robust_centre(radial, copies):
    data = np.vstack([X[:400], -X[:400], np.zeros((copies, 4))]) + 5
    fit = sb.robust_sbss(COORDS[: len(data)], data, RINGS, radial=radial)
    assert_close(fit.mean, np.full(4, 5.0))
    assert np.isfinite(fit.sources).all()


@pytest.mark.parametrize("distance", [30, 1e7])
def test_robust_ignores_global_outliers(distance):
    clean = Z[:, [0, 2]] @ MIXING[:2, :2].T
    dirty, planted = outliers.plant_global(clean, distance=distance, random_state=0)
    assert list((dirty != clean).any(axis=1)) == list(planted)
    assert planted.sum() == 45
    target = sb.robust_sbss(COORDS, clean, RINGS).mixing
    robust, plain = (f(COORDS, dirty, RINGS).unmixing for f in (sb.robust_sbss, sb.jd_sbss))
    assert sb.mdi(robust, target) < sb.mdi(plain, target) / 3


def test_no_robust_shape_exists_for_a_mostly_constant_column():
    with pytest.raises(ValueError, match="mostly hold one value"):
        sb.robust_sbss(COORDS, np.c_[X, np.maximum(Z[:, 2], 1.7)], RINGS)


def test_local_outliers_keep_the_values_and_break_the_neighbourhood():
    dirty, planted = outliers.plant_local(Z[:, :1], 0.1, random_state=0)
    assert (planted.sum(), sorted(dirty[:, 0])) == (90, sorted(Z[:, 0]))
    rough, smooth = (
        sb.local_covariances(COORDS, z, "ball:1", scatter="difference") for z in (dirty, Z[:, 0])
    )
    assert rough > 3 * smooth


def test_blocks_as_labels_and_their_messages():
    grid = lattice(30, 30)
    by_label = sb.nonstationary_sbss(grid, X, np.where(grid[:, 1] < 15, "south", "north"))
    assert_close(by_label.sources, sb.nonstationary_sbss(grid, X, [1, 2]).sources, 1e-7)
    with pytest.raises(ValueError, match="block 1 has 2"):
        sb.nonstationary_sbss(grid, X, [0] * 898 + [1, 1])
    with pytest.warns(sb.SBSSWarning, match=r"block \(1, 1\) is empty"):
        corner = (grid < 14).any(axis=1)
        sb.nonstationary_sbss(grid[corner], X[corner], (2, 2))
    for blocks, options in [((2, 2), {"variant": "sd"}), ((1, 1), {}), ((2, 2, 2), {})]:
        with pytest.raises(ValueError, match="blocks"):
            sb.nonstationary_sbss(grid, X, blocks, **options)


@pytest.mark.parametrize("method", ["permute", "parametric"])
def test_the_bootstrap_repeats_exactly_and_agrees_with_the_limit(method, monkeypatch):
    def pvalue(q, **options):
        return sb.noise_test(COORDS, X, RINGS, q, method=method, random_state=1, **options).pvalue

    first = pvalue(2, n_threads=1)
    assert first == pytest.approx(sb.noise_test(COORDS, X, RINGS, 2).pvalue, abs=0.1)
    assert pvalue(1, n_boot=19) == 0.05
    monkeypatch.setattr("spbss_toolkit.estimators.noise.BATCH_COLUMNS", 12)
    assert pvalue(2, n_threads=3) == first


def test_counting_signals():
    counts = [sb.estimate_n_signals(COORDS, x, RINGS, alpha=0.01) for x in (X, Z[:, 2:], Z[:, :2])]
    assert counts == [2, 0, 2]
    for kernels in ("ball:1", "gauss:1", "ring:0:1:closed", ["ring:0:2", "ring:1:3"]):
        with pytest.raises(ValueError, match="disjoint rings"):
            sb.noise_test(COORDS, X, kernels, 1)
    with pytest.raises(ValueError, match="n_signals"):
        sb.noise_test(COORDS, X, RINGS, 4)


DAYS, HALF = np.datetime64("2024-01-01") + np.arange(900) % 3, COORDS[:, 0] > 10


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--method robust --radial sign", lambda: sb.robust_sbss(COORDS, X, radial="sign")),
        ("--method nonstationary --blocks 2 2", lambda: ESTIMATORS["jd"](COORDS, X)),
        (
            "--method nonstationary --block-column half --variant sjd",
            lambda: sb.nonstationary_sbss(COORDS, X, HALF, variant="sjd"),
        ),
        (
            "--scatter difference --groups half --noise-test permute",
            lambda: sb.jd_sbss(COORDS, X, scatter="difference", groups=HALF),
        ),
        (
            "--time day --kernels ball:2:lag=1d",
            lambda: sb.jd_sbss(COORDS, X, "ball:2:lag=1d", time=DAYS),
        ),
    ],
)
def test_the_command_reaches_every_estimator(spbss, tmp_path, words, expected):
    table = pd.DataFrame(np.c_[COORDS, X], columns=list("xyabcd")).assign(day=DAYS, half=HALF)
    table.to_csv(tmp_path / "in.csv", index=False)
    common = ["fit", tmp_path / "in.csv", "--coords", "x", "y", "--json", "--out", tmp_path]
    count = json.loads(spbss(*common, *words.split()).out)["n_signals"]
    assert_close(sb.load(tmp_path / "model.npz").unmixing, expected().unmixing, 1e-7)
    assert f"{count} of the 4 components are more" in (tmp_path / "report.html").read_text()
    assert count == 2
