"""The options reach the estimator, and the signals are counted fairly."""

import json

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import (
    assert_close,
    waves,
    write_tiff,
)
from toolkit.cli.helpers import (
    CUBE,
    METALS,
    PPM,
    XY,
    read_bands,
    write_envi,
)


def write_survey(X, coords):
    frame = pd.DataFrame(X).add_prefix("v").assign(x=1000 * coords[:, 0], y=1000 * coords[:, 1])
    frame.to_csv("in.csv", index=False)
    return ["in.csv", "--coords", "x", "y"]


def test_copied_rows_are_pointed_out_and_do_not_flatter_cross_validation(run):
    twice, once = (
        run(f"predict {name} {XY} --kernels ring:0:150 --grid 200 --cross-validate --out o.csv")
        for name in ("rows_twice.csv", "ppm.csv")
    )
    assert twice.out == once.out
    assert "120 rows are exact copies" in twice.err
    assert "120 rows are exact copies" in run(f"fit rows_twice.csv {XY}").err


def test_data_without_spatial_structure_is_called_so(run):
    noise = np.random.default_rng(0).normal(size=(120, 3))
    PPM.assign(**dict(zip(METALS, noise.T, strict=True))).to_csv("in.csv", index=False)
    write_tiff("in.tif", noise.reshape(10, 12, 3))
    for line in (f"fit in.csv {XY}", f"predict in.csv {XY} --grid 200 --out o.csv", "fit in.tif"):
        assert "no spatial structure" in run(line).err
    assert "warning" not in run(f"fit ppm.csv {XY}").err


@pytest.mark.usefixtures("small_windows")
def test_sources_that_exceed_memory_go_through_a_file(spbss, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.cli.estimation.MAX_SOURCES_IN_MEMORY", 100)
    write_envi("a.img", CUBE)
    assert json.loads(spbss("fit", "a.img", "--out", "out", "--json").out)["n_signals"] == 5
    assert_close(read_bands("out/sources.tif"), sb.jd_sbss_grid(CUBE).sources, 1e-6)


@pytest.mark.usefixtures("small_windows")
def test_a_table_is_reduced_denoised_and_predicted(spbss):
    coords, X = waves(400, 6)
    survey = [*write_survey(X, coords), "--pca", 4, "--n-components", 2]
    spbss("fit", *survey, "--out", "out")
    fit = sb.jd_sbss(coords, X, pca=4, n_components=2)
    spbss("transform", "out/model.npz", "in.csv", "--denoise", "--out", "clean.csv")
    assert_close(
        pd.read_csv("clean.csv").filter(like="v").to_numpy(),
        fit.inverse_transform(fit.sources),
        1e-6,
    )
    spbss("predict", *survey, "--at", "in.csv", "--out", "map.csv")
    residuals = X - fit.inverse_transform(fit.sources)
    assert_close(
        pd.read_csv("map.csv").filter(like="_std").to_numpy()[0], residuals.std(axis=0), 1e-6
    )


@pytest.mark.usefixtures("small_windows")
@pytest.mark.parametrize("signals", [0, 2])
def test_the_best_of_much_noise_is_not_counted_as_signal(spbss, signals):
    coords, X = waves(1500, 2)
    X = np.hstack([X[:, :signals], np.random.default_rng(0).normal(size=(1500, 70))])
    printed = spbss("fit", *write_survey(X, coords), "--n-components", 5, "--out", "out", "--json")
    assert json.loads(printed.out)["n_signals"] == signals


@pytest.mark.usefixtures("small_windows")
def test_too_few_rows_suggest_the_flag(spbss):
    coords, X = waves(100, 120)
    assert "--pca 10" in spbss("fit", *write_survey(X, coords), "--out", "out", status=1).err
