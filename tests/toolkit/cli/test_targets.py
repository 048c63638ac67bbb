"""Predictions are made at the right locations, and stop at a mask."""

import re
import sys

import geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import spbss_ext as sb
from support import FAULTS, assert_close
from toolkit.cli.helpers import (
    METALS,
    XY,
    model,
)


def test_targets_are_reprojected_or_found_to_be_far(run):
    at = gpd.read_file(FAULTS / "targets_3857.geojson").to_crs(32635).get_coordinates()
    utm = pd.read_csv(FAULTS / "utm.csv")
    expected = sb.fit_field(utm[["x", "y"]], utm[METALS]).predict(at).mean
    run(f"predict utm.csv {XY} --crs EPSG:32635 --at targets_3857.geojson --out o.gpkg")
    written = gpd.read_file("o.gpkg")
    assert written.crs.to_epsg() == 32635
    assert_close(written[METALS].values, expected, 1e-6)
    assert_close(written.get_coordinates().values, at.values)
    assert (
        "from the samples" in run(f"predict utm.csv {XY} --at targets_3857.geojson --out o.csv").err
    )
    run(f"fit utm.csv {XY} --crs EPSG:32635")
    assert model().crs == "EPSG:32635"


def test_a_mask_is_reprojected_and_stops_the_map(predict):
    table = pd.read_csv(FAULTS / "utm.csv")
    area = shapely.Point(table.x.mean(), table.y.mean()).buffer(np.ptp(table.x) / 3)
    geopandas.GeoSeries([area], crs=32635).to_crs(4326).to_file("area.geojson")
    words = f"--grid {np.ptp(table.x) / 20} --transform log --out o.csv --mask"
    assert "left blank" in predict("utm", f"--crs EPSG:32635 {words} area.geojson").err
    written = pd.read_csv("o.csv")
    assert (written.Cu.notna() == shapely.intersects_xy(area, written.x, written.y)).all()
    assert "--crs" in predict("utm", f"{words} area.geojson", 1).err
    points = (FAULTS / "point_z.geojson").as_posix()
    assert "holds Point shapes" in predict("utm", f"{words} {points}", 1).err
    missing = "none.gpkg: .*(not found|cannot find)" if sys.platform == "win32" else "No such file"
    assert re.search(missing, predict("utm", f"{words} none.gpkg", 1).err)


def test_a_grid_far_from_the_samples_is_pointed_out(predict):
    words = "--grid 25 --transform log --out o.csv"
    assert "far from any sample" in predict("l_shape", words).err
    assert "far from" not in predict("l_shape", f"{words} --max-distance 170").err
    assert "far from" not in predict("ppm", words).err
    assert "--transform log" in predict("skewed", "--grid 25 --out o.csv").err
