import shlex

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from scipy.spatial import KDTree

import spbss_ext as sb
from support import FAULTS, assert_close, peak_bytes

METALS = ["Cu", "Pb", "Zn"]


@pytest.fixture
def predict(spbss, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, words, status=0):
        axes = "xyz" if name == "drillholes" else "xy"
        rest = ["--coords", *axes, "--no-report", *shlex.split(words)]
        return spbss("predict", FAULTS / f"{name}.csv", *rest, status=status)

    return run


def test_every_layer_is_that_of_the_library(predict):
    words = (
        "--nan-policy partial --transform normal_scores --quantiles 0.05 0.9 --exceed pb=40 Pb=50"
    )
    predict(
        "partly_assayed",
        f"{words} --realizations 2 --random-state 3 --no-noise --grid 100 --out o.csv",
    )
    table, found = pd.read_csv(FAULTS / "partly_assayed.csv"), pd.read_csv("o.csv")
    field = sb.fit_field(
        table[["x", "y"]], table[METALS], nan_policy="partial", transform="normal_scores"
    )
    at = found[["x", "y"]]
    expected = field.predict(at, noise=False)
    layers = {"": expected.mean, "_std": expected.std, "_q0.9": expected.quantile(0.9)}
    layers["_sim2"] = field.simulate(at, 2, random_state=3, noise=False)[1]
    for suffix, values in layers.items():
        assert_close(found[[name + suffix for name in METALS]].values, values, 1e-3)
    assert_close(found["Pb_above_50"], expected.exceedance(50)[:, 1], 1e-3)
    assert found.shape[1] == 2 + 3 * 6 + 2


@pytest.mark.parametrize("out", ["o.csv", "o.csv.gz", "o.parquet", "o.gpkg", "o.tif"])
def test_output_in_parts_is_the_same(predict, out, monkeypatch):
    words = "--transform log --grid 90 --realizations 3 --max-distance 90 --crs EPSG:3067 --out"
    predict("l_shape", f"{words} whole.csv")
    monkeypatch.setattr("spbss_toolkit.cli.layers.PART_ENTRIES", 200)
    predict("l_shape", f"{words} {out}")
    expected = pd.read_csv("whole.csv")
    if out == "o.tif":
        with rasterio.open(out) as file:
            found = pd.DataFrame(file.read().reshape(file.count, -1).T, columns=file.descriptions)
    else:
        found = {"o.parquet": pd.read_parquet, "o.gpkg": geopandas.read_file}.get(out, pd.read_csv)(
            out
        )
    names = list(expected)[2:]
    assert_close(found[names].values, expected[names].values, 1e-6)
    distances = KDTree(pd.read_csv(FAULTS / "l_shape.csv")[["x", "y"]]).query(expected[["x", "y"]])[
        0
    ]
    assert (expected.Cu_sim3.isna() == (distances > 90)).all()


def test_text_stays_text_in_parts(predict, monkeypatch):
    pd.DataFrame({"id": [None] * 5 + ["=1+1", "007"], "x": np.arange(7), "y": 500}).to_csv(
        "at.csv", index=False
    )
    monkeypatch.setattr("spbss_toolkit.cli.layers.PART_ENTRIES", 12)
    for out in ("o.csv", "o.parquet"):
        predict("ppm", f"--at at.csv --out {out}")
    assert list(pd.read_csv("o.csv", dtype=str).id[5:]) == ["'=1+1", "007"]
    assert list(pd.read_parquet("o.parquet").id[5:]) == ["=1+1", "007"]


@pytest.mark.slow
@pytest.mark.parametrize("out", ["o.tif", "o.parquet"])
def test_memory_does_not_grow_with_the_realisations(predict, out, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.cli.layers.PART_ENTRIES", 2**18)
    monkeypatch.setattr("spbss_toolkit.prediction.kriger.SIMULATED_ENTRIES", 2**17)
    words = f"--transform log --grid 8 --out {out} --realizations"
    predict("ppm", f"{words} 1")
    peak = peak_bytes(lambda: predict("ppm", f"{words} 100"))
    assert peak < 125 * 125 * 3 * 100 * 8 / 2


def test_a_mask_is_reprojected_and_stops_the_map(predict):
    table = pd.read_csv(FAULTS / "utm.csv")
    area = shapely.Point(table.x.mean(), table.y.mean()).buffer(np.ptp(table.x) / 3)
    geopandas.GeoSeries([area], crs=32635).to_crs(4326).to_file("area.geojson")
    words = f"--grid {np.ptp(table.x) / 20} --transform log --out o.csv --mask"
    assert "left blank" in predict("utm", f"--crs EPSG:32635 {words} area.geojson").err
    found = pd.read_csv("o.csv")
    assert (found.Cu.notna() == shapely.intersects_xy(area, found.x, found.y)).all()
    assert "--crs" in predict("utm", f"{words} area.geojson", 1).err
    assert "holds Point shapes" in predict("utm", f"{words} {FAULTS / 'point_z.geojson'}", 1).err
    assert "No such file" in predict("utm", f"{words} none.gpkg", 1).err


def test_a_grid_far_from_the_samples_is_pointed_out(predict):
    words = "--grid 25 --transform log --out o.csv"
    assert "far from any sample" in predict("l_shape", words).err
    assert "far from" not in predict("l_shape", f"{words} --max-distance 170").err
    assert "far from" not in predict("ppm", words).err
    assert "--transform log" in predict("skewed", "--grid 25 --out o.csv").err


def test_folds_by_a_column(predict):
    table = pd.read_csv(FAULTS / "drillholes.csv")
    printed = predict(
        "drillholes", "--grid 20 --out o.csv --fold-column hole --search nearest --anisotropy none"
    )
    field = sb.fit_field(table[list("xyz")], table[["Fe", "Al"]], anisotropy=None)
    assert printed.out.strip() == repr(field.cross_validate(groups=table.hole, search="nearest"))


def test_a_model_remembers_what_replaced_zeros(spbss, tmp_path):
    table = pd.read_csv(FAULTS / "ppm.csv")
    table.loc[3, "Cu"] = 0
    table.to_csv(tmp_path / "in.csv", index=False)
    words = [
        "fit",
        tmp_path / "in.csv",
        "--coords",
        "x",
        "y",
        "--transform",
        "log",
        "--out",
        tmp_path,
    ]
    assert "--replace-zeros" in spbss(*words, status=1).err
    spbss(*words, "--replace-zeros")
    fit = sb.load(tmp_path / "model.npz")
    assert_close(fit.transform(table), fit.sources)
    assert (
        "only fit_field and spbss predict" in spbss(*words, "--nan-policy", "partial", status=1).err
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "With --nan-policy partial"),
        ("--quantiles 95", "between 0 and 1"),
        ("--exceed Cu", "NAME=VALUE"),
        ("--exceed Au=3", "'Au' is not among"),
        ("--realizations 0", "--realizations"),
        ("--realizations 2 --keep 1", "leave out --keep"),
        ("--realizations 30000 --out o.tif", "65535 bands"),
        ("--realizations 900 --out o.gpkg", "1998 columns"),
        ("--realizations 600 --grid 5 --out o.geojson", "written from memory"),
        ("--idw --quantiles 0.5", "leave out --idw"),
        ("--method robust", "needs complete rows"),
        ("--transform ilr", "--transform log"),
        ("--max-distance 1e-9", "no location lies within"),
        ("--fold-column Cu", "no label in data row 2"),
    ],
)
def test_refusals_write_nothing(predict, words, message, tmp_path):
    policy = "--nan-policy partial" * bool(words)
    assert message in predict("partly_assayed", f"--grid 100 --out o.csv {policy} {words}", 1).err
    assert not list(tmp_path.iterdir())
