import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio
from scipy.spatial.distance import cdist

import spbss_ext as sb
from support import assert_close
from toolkit.fields.cases.plain import AT, COORDS, MIXING, MODELS, SITES, TRUTH, X


def test_prediction_beats_kriging_each_variable_and_its_intervals_cover(field):
    found = field.predict(AT, covariance=True)
    alone = np.hstack([sb.fit_field(COORDS, column).predict(AT).mean for column in X.T])
    errors = found.mean - TRUTH[1600:]
    assert np.mean(errors**2) < np.mean((alone - TRUTH[1600:]) ** 2)
    assert 0.87 < np.mean(np.abs(errors) < 1.645 * found.std) < 0.93
    assert_close(np.einsum("ijj->ij", found.covariance), found.std**2)
    assert_close(found.covariance.mean(axis=0), np.cov(errors.T), 0.12)
    assert field.models[2].partial_sill == 0
    assert_close(
        field.cross_covariance([0, 2])[1], MIXING * [m(2) for m in MODELS] @ MIXING.T, 0.25
    )


def test_keeping_components_and_inverse_distance(field):
    kept = field.predict(COORDS[:5], keep=2)
    assert_close(kept.mean, field.separation.inverse_transform(field.sources[:5], keep=2))
    assert_close(kept.std[0], np.abs(field.separation.mixing[:, 2]))
    weights = cdist(AT[:3], COORDS) ** -3.0
    quick = field.predict(np.vstack([AT[:3], COORDS[0]]), method="idw", power=3, n_neighbors=1600)
    assert_close(quick.mean, np.vstack([weights @ X / weights.sum(axis=1, keepdims=True), X[0]]))
    with pytest.raises(ValueError, match="no covariance"):
        field.predict(AT, method="idw", covariance=True)


def test_compositions_come_back_closed():
    parts = np.exp(X[:300] / 10)
    parts *= 100 / parts.sum(axis=1, keepdims=True)
    found = sb.fit_field(COORDS[:300], parts, transform="ilr").predict(
        SITES[295:900], covariance=True
    )
    assert_close(found.mean[:5], parts[295:])
    assert_close(found.mean.sum(axis=1), np.full(605, 100))
    assert np.abs(found.covariance.sum(axis=2)).max() < 1e-9
    truth = np.exp(TRUTH[300:900] / 10)
    errors = found.mean[5:] - 100 * truth / truth.sum(axis=1, keepdims=True)
    assert np.std(errors / found.std[5:]) == pytest.approx(1, abs=0.15)


def test_plots(field):
    h, curve = sb.plot.variograms(field)[0].lines[1].get_data()
    assert_close(curve, field.models[0](0) - field.models[0](h))
    found = field.predict(AT)
    assert_close(
        sb.plot.prediction_maps(found, AT, "x1")[1].collections[0].get_array(), found.std[:, 1]
    )
    plt.close("all")


def test_the_command_writes_points_and_grids(spbss, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.c_[COORDS / [2, 3], X], columns=list("xyabc"))[:400]
    table.to_csv("in.csv", index=False)
    pd.DataFrame({"name": ["p", "q"], "Y": [1.5, 2], "x": [3, 4]}).to_csv("at.csv", index=False)
    field, common = (
        sb.fit_field(table[["x", "y"]], table[list("abc")]),
        "predict in.csv --coords x y ",
    )
    assert (
        "90% coverage" in spbss(*(common + "--at at.csv --out o.csv --cross-validate").split()).out
    )
    written, expected = pd.read_csv("o.csv"), field.predict([[3, 1.5], [4, 2]])
    assert list(written)[:4] == ["name", "x", "Y", "a"]
    assert_close(written.iloc[:, 3:].values, np.c_[expected.mean, expected.std], 1e-5)
    spbss(*(common + "--grid 2 --crs EPSG:3067 --out o.tif").split())
    with rasterio.open("o.tif") as file:
        assert (file.crs.to_epsg(), file.descriptions[3]) == (3067, "a_std")
        assert_close(file.read()[:3, 2, 5], field.predict(file.xy(2, 5)).mean[0], 1e-5)
    assert "nodes" in spbss(*(common + "--grid 1e-5 --out o.csv").split(), status=1).err
