"""Formats whose columns have types: Parquet, Arrow, and what GDAL reads as shapes."""

from pathlib import Path
from typing import Any

from spbss_ext._base.checks import listing, require

from .request import Found, Request, through_library


def read_parquet(path: Path, request: Request) -> Found:
    parquet = require("pyarrow.parquet", "cli")
    with through_library(path):
        located = b"geo" in (parquet.read_schema(path).metadata or {})
        library = require("geopandas", "geo") if located else require("pandas", "cli")
        frame = library.read_parquet(path)
    return Found(frame.reset_index(drop=not any(frame.index.names)), request.decimal, typed=True)


def read_arrow(path: Path, request: Request) -> Found:
    require("pyarrow", "cli")
    with through_library(path):
        frame = require("pandas", "cli").read_feather(path)
    return Found(frame.reset_index(drop=not any(frame.index.names)), request.decimal, typed=True)


def read_layer(path: Path, request: Request) -> Found:
    geopandas = require("geopandas", "geo")
    with through_library(path):
        layers = geopandas.list_layers(path)
    names = list(layers["name"])
    if request.sheet is not None and request.sheet not in names:
        raise ValueError(f"no layer is {request.sheet!r}; choose from {listing(map(repr, names))}")
    located = list(layers["name"][layers["geometry_type"].notna()])
    layer = request.sheet or next(iter(located or names), None)
    with through_library(path):
        frame = geopandas.read_file(path, layer=layer)
    return Found(frame, request.decimal, typed=True, sheet=layer if len(names) > 1 else None)


def read_shapes(path: Path) -> Any:
    """Return the shapes of a file as a GeoSeries. Of several layers, one must hold areas."""
    geopandas = require("geopandas", "geo")
    path.stat()  # for a plain error if it is missing
    with through_library(path):
        if path.suffix.lower() in (".parquet", ".geoparquet"):
            return geopandas.read_parquet(path).geometry
        layers = geopandas.list_layers(path).dropna()
    names = list(layers["name"])
    if len(names) > 1:
        names = list(layers["name"][~layers["geometry_type"].str.contains("Point|Line")])
    if len(names) != 1:
        held = f"the layers {listing(map(repr, names))}; save one alone" if names else "no polygons"
        raise ValueError(f"{path} holds {held}")
    with through_library(path):
        return geopandas.read_file(path, layer=names[0]).geometry
