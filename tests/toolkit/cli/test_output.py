"""Maps are written in parts, without change and in bounded memory."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
from scipy.spatial import KDTree

import spbss_ext as sb
from support import FAULTS, assert_close, peak_bytes
from toolkit.cli.helpers import METALS


def test_every_layer_is_that_of_the_library(predict):
    words = (
        "--nan-policy partial --transform normal_scores --quantiles 0.05 0.9 --exceed pb=40 Pb=50"
    )
    predict(
        "partly_assayed",
        f"{words} --realizations 2 --random-state 3 --no-noise --grid 100 --out o.csv",
    )
    table, written = pd.read_csv(FAULTS / "partly_assayed.csv"), pd.read_csv("o.csv")
    field = sb.fit_field(
        table[["x", "y"]], table[METALS], nan_policy="partial", transform="normal_scores"
    )
    at = written[["x", "y"]]
    expected = field.predict(at, noise=False)
    layers = {"": expected.mean, "_std": expected.std, "_q0.9": expected.quantile(0.9)}
    layers["_sim2"] = field.simulate(at, 2, random_state=3, noise=False)[1]
    for suffix, values in layers.items():
        assert_close(written[[name + suffix for name in METALS]].values, values, 1e-3)
    assert_close(written["Pb_above_50"], expected.exceedance(50)[:, 1], 1e-3)
    assert written.shape[1] == 2 + 3 * 6 + 2


@pytest.mark.parametrize("out", ["o.csv", "o.csv.gz", "o.parquet", "o.gpkg", "o.tif"])
def test_output_in_parts_is_the_same(predict, out, monkeypatch):
    words = "--transform log --grid 90 --realizations 3 --max-distance 90 --crs EPSG:3067 --out"
    predict("l_shape", f"{words} whole.csv")
    monkeypatch.setattr("spbss_toolkit.cli.output.PART_ENTRIES", 200)
    predict("l_shape", f"{words} {out}")
    expected = pd.read_csv("whole.csv")
    if out == "o.tif":
        with rasterio.open(out) as file:
            written = pd.DataFrame(file.read().reshape(file.count, -1).T, columns=file.descriptions)
    else:
        written = {"o.parquet": pd.read_parquet, "o.gpkg": geopandas.read_file}.get(
            out, pd.read_csv
        )(out)
    names = list(expected)[2:]
    assert_close(written[names].values, expected[names].values, 1e-6)
    distances = KDTree(pd.read_csv(FAULTS / "l_shape.csv")[["x", "y"]]).query(expected[["x", "y"]])[
        0
    ]
    assert (expected.Cu_sim3.isna() == (distances > 90)).all()


def test_text_stays_text_in_parts(predict, monkeypatch):
    pd.DataFrame({"id": [None] * 5 + ["=1+1", "007"], "x": np.arange(7), "y": 500}).to_csv(
        "at.csv", index=False
    )
    monkeypatch.setattr("spbss_toolkit.cli.output.PART_ENTRIES", 12)
    for out in ("o.csv", "o.parquet"):
        predict("ppm", f"--at at.csv --out {out}")
    assert list(pd.read_csv("o.csv", dtype=str).id[5:]) == ["'=1+1", "007"]
    assert list(pd.read_parquet("o.parquet").id[5:]) == ["=1+1", "007"]


@pytest.mark.slow
@pytest.mark.parametrize("out", ["o.tif", "o.parquet"])
def test_memory_does_not_grow_with_the_realisations(predict, out, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.cli.output.PART_ENTRIES", 2**18)
    monkeypatch.setattr("spbss_toolkit.fields.simulation.SPARE_ENTRIES", 2**17)
    words = f"--transform log --grid 8 --out {out} --realizations"
    predict("ppm", f"{words} 1")
    peak = peak_bytes(lambda: predict("ppm", f"{words} 100"))
    assert peak < 125 * 125 * 3 * 100 * 8 / 2
