"""The bands of a raster file that GDAL reads, wherever the format keeps them."""

import re
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import listing, require
from spbss_ext._base.warnings import DataWarning, warn

from .formats import envi_data

# Variables of a NetCDF or HDF file that lie on the grid, but only describe it.
AUXILIARY = re.compile(r"lat|lon|latitude|longitude|.*_(bnds|bounds)", re.IGNORECASE)
SPATIAL = re.compile(
    r"x|y|lat|lon|latitude|longitude|easting|northing|(row|col|column|line|sample|scan)s?|.*track",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Band:
    file: Any  # an open rasterio data set
    number: int  # there, from 1
    name: str
    is_bad: bool
    is_alpha: bool
    has_mask: bool  # other than by an alpha band
    scale: float
    offset: float


def _open(source: Path | str, stack: ExitStack) -> Any:
    rasterio = require("rasterio", "geo")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return stack.enter_context(rasterio.open(source))


def open_bands(path: Path, variable: str | None, stack: ExitStack) -> list[Band]:
    """Open a file for as long as the `stack` lasts. Of several grids, take the largest."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    file = _open(envi_data(path) or path, stack)
    if file.count:
        if variable not in (None, file.tags(1).get("NETCDF_VARNAME")):
            raise ValueError(f"{path} holds a single raster, so leave out sheet={variable!r}")
        return _bands(file, None)
    parts = {re.split("[:/]", name)[-1]: name for name in file.subdatasets}
    if variable is not None and variable not in parts:
        raise ValueError(f"{path} has no variable {variable!r}, but {listing(parts)}")
    names = [variable] if variable else [name for name in parts if not AUXILIARY.fullmatch(name)]
    if not (files := {name: _open(parts[name], stack) for name in names}):
        raise ValueError(f"{path} holds no raster")
    largest = max(files.values(), key=lambda each: each.width * each.height)
    grid = (largest.shape, largest.transform)
    files = {name: each for name, each in files.items() if (each.shape, each.transform) == grid}
    if len(files) > 1 and (cubes := [name for name, each in files.items() if each.count > 1]):
        raise ValueError(
            f"{path} has the variables {listing(files)}, some with several bands; choose one, "
            f"such as with sheet={cubes[0]!r}"
        )
    return [band for name, each in files.items() for band in _bands(each, name)]


def _band_axes(file: Any) -> list[str]:
    """Return the dimensions that GDAL made bands of: all but the last two, whatever they are."""
    axes = re.findall(r"[^{},]+", file.tags().get("NETCDF_DIM_EXTRA", ""))
    if any(map(SPATIAL.fullmatch, axes)):
        raise ValueError(
            f"{file.name} has the dimension {axes[0]} where the bands must be, which is first; "
            "transpose it, or open it with xarray and pass it to jd_sbss_grid"
        )
    if file.driver.startswith("HDF") and file.count > 1:
        warn(
            f"the axes of {file.name} have no names, so they are taken as {file.count} bands, "
            f"{file.height} rows and {file.width} columns; transpose it if they are not",
            DataWarning,
        )
    return axes


def _check_whole(file: Any, offset: int) -> None:
    """GDAL reads zeros past the end of an ENVI file."""
    size = Path(file.name).stat().st_size
    needed = offset + file.count * file.height * file.width * np.dtype(file.dtypes[0]).itemsize
    if size < needed:
        raise ValueError(
            f"{file.name} has {size:,} bytes, but its header describes {needed:,}; copy it again, "
            "or mend the header"
        )


def _bands(file: Any, variable: str | None) -> list[Band]:
    header = file.tags(ns="ENVI")
    if header and header.get("file_compression", "0") == "0":
        _check_whole(file, int(header.get("header_offset", 0)))
    good = [float(flag) != 0 for flag in re.findall(r"[^{},\s]+", header.get("bbl", ""))]
    if good and len(good) != file.count:
        raise ValueError(
            f"the bad-band list of {file.name} has {len(good)} entries for {file.count} bands; "
            "mend its header"
        )
    divisor = float(header.get("reflectance_scale_factor", 1)) or 1
    names = [variable] if variable and file.count == 1 else _names(file)
    each = zip(
        names, file.colorinterp, file.mask_flag_enums, file.scales, file.offsets, strict=True
    )
    return [
        Band(
            file,
            j + 1,
            name,
            is_bad=bool(good) and not good[j],
            is_alpha=colour.name == "alpha",
            has_mask=not {"all_valid", "alpha"} & {flag.name for flag in flags},
            scale=scale / divisor,
            offset=offset / divisor,
        )
        for j, (name, colour, flags, scale, offset) in enumerate(each)
    ]


def _names(file: Any) -> list[str]:
    """Return the bands' descriptions if they tell them apart, and else their numbers."""
    numbered = [f"band{i}" for i in file.indexes]
    if axes := _band_axes(file):
        tags = map(file.tags, file.indexes)
        names = [" ".join(f"{a} {t.get(f'NETCDF_DIM_{a}', '')}" for a in axes) for t in tags]
        return names if len(set(names)) == len(names) else numbered
    names = [
        text or (number if colour.name == "alpha" else "")
        for text, number, colour in zip(file.descriptions, numbered, file.colorinterp, strict=True)
    ]
    return names if all(names) and len(set(names)) == len(names) else numbered
