"""This module opens a table or a raster as the options say, and finds its coordinates and CRS."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spbss_ext._base.checks import listing, require
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import (
    DEGREE_LIMITS,
    as_coords,
    check_crs,
    has_points,
    names_degrees,
    point_coordinates,
)
from spbss_ext._input.tables import Table, as_table

from ..io import read_table
from ..io.cells import find_column, is_text, same_heading
from ..io.formats import SIDECARS, envi_data
from ..io.replacing import Outputs
from ..io.scenes import Scene, open_scene
from .messages import flag, say

if TYPE_CHECKING:
    from pandas import DataFrame


TABLE_ONLY = (
    *("coords", "transform", "replace_zeros", "time", "groups", "id"),
    *("radial", "blocks", "block_column", "variant", "negative_limits", "grid_shape"),
)
DEFAULTS = {"method": "jd", "metric": "euclidean", "noise_test": "asymptotic"}


def declared_codes(args: Namespace) -> dict[str, list[str]]:
    """Return the codes of --na-values by column, with "*" for those of all columns."""
    codes: dict[str, list[str]] = {}
    for entry in args.na_values or []:
        column, _, code = entry.rpartition("=")
        codes.setdefault(column or "*", []).append(code)
    return codes


def without_codes(args: Namespace, frame: "DataFrame") -> "DataFrame":
    """Blank the declared codes in the columns that were read as text."""
    frame = frame.copy()
    for column, codes in declared_codes(args).items():
        for name in frame:
            if is_text(frame[name]) and (column == "*" or same_heading(name, column)):
                frame[name] = frame[name].mask(frame[name].isin(codes))
    return frame


def outputs_of(args: Namespace) -> Outputs:
    """Return the writer of a command's files, which knows the files that the command reads."""
    inputs = [vars(args).get(name) for name in ("file", "at", "mask", "model")]
    return Outputs([*inputs, envi_data(args.file) if args.file.is_file() else None], SIDECARS)


def read_file(args: Namespace, file: Path, **options: Any) -> "DataFrame":
    """Read any table in the dialect that the options give, and number its rows from 1."""
    frame = read_table(file, sep=args.sep, decimal=args.decimal, encoding=args.encoding, **options)
    frame.index = require("pandas", "cli").RangeIndex(1, len(frame) + 1, name="data row")
    return frame


def read_samples(
    args: Namespace,
    *,
    columns: Sequence[str] | None,
    coords: Sequence[str] | None,
    text: Sequence[str],
) -> "DataFrame":
    """Read FILE, and say what was chosen or skipped in it."""
    frame = read_file(
        args,
        args.file,
        columns=columns,
        coords=coords,
        text=text,
        na_values=declared_codes(args),
        censored=args.censored,
        negative_limits=args.negative_limits,
        grid_shape=args.grid_shape,
        sheet=args.sheet,
    )
    if sheet := frame.attrs.get("sheet"):
        say(f"reading {sheet!r} of {args.file}")
    if encoding := frame.attrs.get("encoding"):
        say(f"{args.file.name} is not UTF-8, so {encoding} is assumed; if not, give --encoding")
    if skipped := frame.attrs.get("skipped"):
        say(f"rows skipped: {listing(skipped, 6)}")
    return frame


def fields(frame: "DataFrame") -> list[str]:
    """Return the headings other than a geometry's."""
    return [name for name in frame if frame[name].dtype.name != "geometry"]


def locations(frame: "DataFrame", names: Sequence[str] | None, metric: str) -> Table:
    """Return the coordinate columns, or else those of the frame's points."""
    if names := names or frame.attrs.get("coords"):
        chosen = as_table("coords", frame[[find_column(name, frame) for name in names]])
        places = as_coords("coords", replace(chosen, screened=True), metric)
        return replace(places, crs=_crs_of_columns(frame, places))
    if not has_points(frame):
        raise ValueError(
            f"name the coordinates with --coords, from {listing(frame.columns, 40)}; or, for a "
            "GSLIB grid without them, give its size with --grid-shape NX NY"
        )
    return as_coords("the file", frame, metric)


def _crs_of_columns(frame: "DataFrame", places: Table) -> str | None:
    """Return the CRS of the frame's points if the coordinate columns repeat them, and else None."""
    located = has_points(frame) and frame.crs and places.values.shape[1] >= 2
    if not located or (points := point_coordinates(frame.geometry)) is None:
        return None
    points = points[:, :2]
    tolerance = 1e-3 * (np.nanmax(points, axis=0) - np.nanmin(points, axis=0)).max()
    same = not (np.abs(places.values[:, :2] - points) > tolerance).any()
    return frame.crs.to_string() if same else None


def parse_crs(text: str) -> Any:
    pyproj = require("pyproj", "geo")
    try:
        return pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"--crs {text} is not a known CRS; write it like EPSG:32635") from None


def declared_crs(own: str | None, given: str | None) -> str | None:
    """Return the file's CRS or that of --crs, which must not contradict it."""
    if given is None:
        return own
    crs = parse_crs(given)
    if own is not None and not crs.equals(own, ignore_axis_order=True):
        raise ValueError(
            f"--crs {given} says what the coordinates are in, but the file says "
            f"{parse_crs(own).name}; leave it out, and reproject the output if need be"
        )
    return str(crs.to_string())


def with_crs(places: Table, args: Namespace) -> Table:
    """Attach the CRS, and check that the coordinates and the metric agree with it."""
    crs = declared_crs(places.crs, args.crs)
    xy = places.values[np.isfinite(places.values).all(axis=1), :2]
    in_range = xy.shape[1] == 2 and len(xy) > 0 and bool((np.abs(xy) <= DEGREE_LIMITS).all())
    geographic = crs is not None and parse_crs(crs).is_geographic
    if args.metric == "haversine":
        if crs is not None:
            check_crs("the file", geographic, args.metric)
        return replace(places, crs=crs or "EPSG:4326")
    if geographic and not in_range:
        raise ValueError(f"{crs} is in degrees, but the coordinates are not (longitude, latitude)")
    named = all(map(names_degrees, (places.columns or ())[:2]))  # those have been warned of
    if not named and (geographic or (crs is None and in_range and _far_from_origin(xy))):
        verb = "are" if geographic else "look like"
        warn(
            f"the coordinates {listing(places.columns or ())} {verb} degrees, which are being "
            "used as lengths; project them, or use metric='haversine' with lengths in km",
            DataWarning,
        )
    return replace(places, crs=crs)


def _far_from_origin(xy: Array) -> bool:
    """Say whether the points lie farther from the origin than they extend, along both axes.

    A local grid starts near its origin. A survey in degrees seldom lies near (0, 0).
    """
    return bool((np.abs(xy).min(axis=0) > np.ptp(xy, axis=0)).all())


def coordinate_frame(places: Table, taken: Sequence[str]) -> "DataFrame":
    """Return coordinates for output, under headings other than those `taken`."""
    names = [f"point_{name}" if name in taken else name for name in places.columns or ()]
    return require("pandas", "cli").DataFrame(places.values, places.index, names)


@contextmanager
def read_scene(
    args: Namespace, columns: Sequence[str] | None, exclude: Sequence[str] = ()
) -> Iterator[Scene]:
    """Open FILE as a raster, and say which bands are used. Options for tables are refused."""
    for name, value in vars(args).items():
        if (name in TABLE_ONLY and value) or DEFAULTS.get(name, value) != value:
            raise ValueError(f"{flag(name)} is for tables, not for a raster")
    with open_scene(
        args.file,
        columns=columns,
        exclude=exclude,
        na_values=declared_codes(args),
        variable=args.sheet,
        of_model=args.command == "transform",
    ) as scene:
        cube = scene.cube
        if vars(args).get("crs"):
            crs = declared_crs(cube.crs, args.crs)
            cube = replace(cube, crs=crs, in_degrees=parse_crs(args.crs).is_geographic)
        say(f"{cube.shape[0]} x {cube.shape[1]} pixels of size {np.hypot(*cube.steps[1]):.10g}")
        say(f"{cube.shape[2]} bands used: {listing(cube.columns or ())}")
        if scene.bad_bands:
            say(f"left out as bad bands: {listing(scene.bad_bands)}")
        yield replace(scene, cube=cube, location=replace(scene.location, crs=cube.crs))
