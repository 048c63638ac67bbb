"""What all the estimators have in common."""

import json

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import assert_close, assert_same_sources
from toolkit.estimators.mixture import COORDS, MIXING, RINGS, X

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
