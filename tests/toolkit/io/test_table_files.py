"""Reading and writing behave alike in every format."""

import geopandas as gpd
import pytest

from spbss_ext.io import read_table
from spbss_toolkit.io.table_files import write_table
from support import assert_close
from toolkit.io.helpers import CLEAN, HEAD, PPM


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "t.csv", "empty"),
        (HEAD, "t.csv", "no rows of numbers"),
        (CLEAN.replace("10.5", "1O.5"), "t.csv", "'1O.5' in data row 1"),
        (CLEAN + "4,1,5,2300,7,gneiss\n", "t.csv", "line 5"),
        (CLEAN.replace("y,", "x,"), "t.csv", "several columns are named 'x'"),
        (b"\x00\x01\x02abcdefghijklmnop", "t.csv", "not a text table"),
        (CLEAN, "t.xlsx", "cannot be read as .xlsx"),
        (CLEAN, "t.parquet", "cannot be read as .parquet"),
        (CLEAN, "t.csv.gz", "decompressed"),
    ],
)
def test_broken_files_name_the_cause(read, content, name, message):
    with pytest.raises(ValueError, match=message):
        read(content, name)


def test_identifiers_stay_as_written_in_every_format(tmp_path):
    ids = ["1.10", "22E299", "0049", *map(str, range(117))]
    table = PPM.assign(SampleID=ids, Probe=ids)
    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_excel(tmp_path / "t.xlsx", index=False)
    table.to_parquet(tmp_path / "t.parquet")
    table.to_feather(tmp_path / "t.feather")
    gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(PPM.x, PPM.y), crs=3067).to_file(
        tmp_path / "t.gpkg"
    )
    for path in tmp_path.iterdir():
        frame = read_table(path, text=["probe"])
        assert list(frame.SampleID) == list(frame.Probe) == ids, path
        assert_close(frame[list(PPM)].values, PPM.values)


@pytest.mark.parametrize(
    "suffix", ["csv.gz", "tsv.xz", "xlsx", "parquet", "geoparquet", "gpkg", "geojson"]
)
def test_what_is_written_is_read_back(tmp_path, suffix):
    table = PPM.assign(fid=["0049", "a"] * 60)
    write_table(table, tmp_path / f"t.{suffix}", coords=["x", "y"], crs="EPSG:3067")
    frame_read = read_table(tmp_path / f"t.{suffix}")
    assert_close(frame_read[list(PPM)].values, PPM.values, 1e-15)
    assert list(frame_read.fid) == list(table.fid)
    if suffix.startswith(("geo", "gpkg")):
        assert (frame_read.crs.to_epsg(), list(frame_read.geometry.y)) == (3067, list(PPM.y))
