"""A file's format is recognised, and is read or refused by name."""

import gzip

import geopandas as gpd
import pandas as pd
import pytest

from spbss_ext.io import read_table
from toolkit.io.helpers import CLEAN, TABLE, assert_same


def test_other_formats(read, tmp_path):
    assert_same(read(gzip.compress(CLEAN.encode()), "t.csv.gz"))
    TABLE.to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["Soil survey"]}).to_excel(book, sheet_name="notes", index=False)
        TABLE.to_excel(book, sheet_name="data", index=False, startrow=2)
    for name in ("t.parquet", "t.xlsx"):
        assert_same(read_table(tmp_path / name))
    gslib = read("Soil survey\n3\nx\ny\nCu ppm\n1 2 0.5\n 3  4\t1.5D2\n", "t.dat")
    assert_same(gslib, pd.DataFrame({"x": [1, 3], "y": [2, 4], "Cu ppm": [0.5, 150]}))
    points = gpd.GeoDataFrame(TABLE, geometry=gpd.points_from_xy(TABLE.x, TABLE.y), crs=3067)
    for name in ("t.gpkg", "t.geojson"):
        points.to_file(tmp_path / name)
        frame = read_table(tmp_path / name)
        assert (frame.crs, list(frame.geometry.x)) == (points.crs, list(TABLE.x))


@pytest.mark.parametrize(
    ("start", "name", "message"),
    [
        (b"", "t.nc", "NetCDF"),
        (b"CDF\x01", "t.csv", "NetCDF"),
        (b"\x89HDF\r\n", "t", "HDF"),
        (b"\x93NUMPY", "t.txt", "NumPy"),
        (b"PK\x03\x04", "t.csv", "zip.*unpack"),
        (b"%PDF-1.7", "t.csv", "PDF"),
        (b"\x1f\x8b\x08", "t.csv", "compressed"),
        (b"", "t.parquet.gz", "compressed Parquet"),
        (b"", "t.ods", "OpenDocument"),
        (b"II*\0", "t.tif", "GeoTIFF"),
        (b"\x01\x02\x81\x8d", "t.bin", "not a text table"),
    ],
)
def test_other_binary_formats_are_refused_by_name(read, start, name, message):
    with pytest.raises(ValueError, match=message):
        read(start + b"\x81\x00\x9d" * 20, name)
