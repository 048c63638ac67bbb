"""This module reads raster files through GDAL, by windows of whole rows.

`open_bands` finds the bands, wherever the format keeps them. `open_scene` chooses among them, and
presents them as a cube with the file's masks, scales and georeferencing.
"""

import itertools
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import check_size, listing, require
from spbss_ext._base.types import Array, Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.arrays import Encoding, precision
from spbss_ext._input.nodata import matches

from ..grid.cubes import Cube, FileRows
from ..grid.georeferencing import affine_steps
from ..types import Placement
from .cells import find_column
from .formats import envi_data

# Variables of a NetCDF or HDF file that lie on the grid, but only describe it.
AUXILIARY = re.compile(r"lat|lon|latitude|longitude|.*_(bnds|bounds)", re.IGNORECASE)
SPATIAL = re.compile(
    r"x|y|lat|lon|latitude|longitude|easting|northing|(row|col|column|line|sample|scan)s?|.*track",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Band:
    """A band of an open raster file is described here by what the file says about it.

    A stored value v stands for v * scale + offset. A band `is_bad` if an ENVI header's bad-band
    list says so.
    """

    file: Any  # an open rasterio data set
    number: int  # there, from 1
    name: str
    is_bad: bool
    is_alpha: bool
    has_mask: bool  # other than by an alpha band
    scale: float
    offset: float


def _open(source: Path | str, stack: ExitStack) -> Any:
    """Open a data set for as long as the `stack` lasts, without a warning if it has no location."""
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
    largest = max(files.values(), key=lambda dataset: dataset.width * dataset.height)
    grid = (largest.shape, largest.transform)
    files = {
        name: dataset
        for name, dataset in files.items()
        if (dataset.shape, dataset.transform) == grid
    }
    if len(files) > 1 and (cubes := [name for name, dataset in files.items() if dataset.count > 1]):
        raise ValueError(
            f"{path} has the variables {listing(files)}, some with several bands; choose one, "
            f"such as with sheet={cubes[0]!r}"
        )
    return [band for name, dataset in files.items() for band in _bands(dataset, name)]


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


def _check_not_truncated(file: Any, offset: int) -> None:
    """Refuse a truncated ENVI file, past whose end GDAL would read zeros."""
    size = Path(file.name).stat().st_size
    needed = offset + file.count * file.height * file.width * np.dtype(file.dtypes[0]).itemsize
    if size < needed:
        raise ValueError(
            f"{file.name} has {size:,} bytes, but its header describes {needed:,}; copy it again, "
            "or mend the header"
        )


def _bands(file: Any, variable: str | None) -> list[Band]:
    """Describe the bands of one data set. A single band is named after its `variable`, if any."""
    header = file.tags(ns="ENVI")
    if header and header.get("file_compression", "0") == "0":
        _check_not_truncated(file, int(header.get("header_offset", 0)))
    good = [float(flag) != 0 for flag in re.findall(r"[^{},\s]+", header.get("bbl", ""))]
    if good and len(good) != file.count:
        raise ValueError(
            f"the bad-band list of {file.name} has {len(good)} entries for {file.count} bands; "
            "mend its header"
        )
    divisor = float(header.get("reflectance_scale_factor", 1)) or 1
    names = [variable] if variable and file.count == 1 else _names(file)
    properties = zip(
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
        for j, (name, colour, flags, scale, offset) in enumerate(properties)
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


@dataclass(frozen=True)
class Scene:
    """A scene is the chosen bands of a raster file, as a cube that is read on demand."""

    cube: Cube
    place: Placement
    bad_bands: list[str]  # that were left out
    n_unused: int  # other bands that were neither chosen nor excluded


@contextmanager
def open_scene(
    path: Path,
    *,
    columns: Sequence[str] | None,
    exclude: Sequence[str],
    na_values: Mapping[str, Sequence[str]],
    variable: str | None,
) -> Iterator[Scene]:
    """Take the bands in `columns`, by default all but bad ones and an alpha band, which masks.

    `na_values` gives further codes for no data by band, with "*" for all.
    """
    with ExitStack() as stack:
        bands = open_bands(path, variable, stack)
        names = [band.name for band in bands]
        dropped = [_band(name, names) for name in exclude]
        usual = [j for j, band in enumerate(bands) if not (band.is_alpha or band.is_bad)]
        chosen = [j for j in [_band(n, names) for n in columns or ()] or usual if j not in dropped]
        if not chosen:
            raise ValueError(f"no band of {path} is left")
        check_size(len(chosen))
        if marked := [names[j] for j in chosen if bands[j].is_bad]:
            warn(f"bands that {path.name} lists as bad are used: {listing(marked)}", DataWarning)
        others = [band for j, band in enumerate(bands) if j not in chosen and j not in dropped]
        alphas = [band for band in others if band.is_alpha]
        for band in alphas:
            _announce_alpha(band, names, always=not columns)
        codes, used = _codes_by_band(na_values, names), [bands[j] for j in chosen]
        file = used[0].file
        fetch = partial(_fetch, used, [codes[j] for j in chosen], alphas)
        t = file.transform
        cube = Cube(
            data=FileRows(fetch, range(file.height), (file.width, len(used))),
            steps=affine_steps(t.a, t.b, t.d, t.e),
            encoding=Encoding.of_scale(*np.transpose([(b.scale, b.offset) for b in used])),
            eps=np.array([precision(b.file.dtypes[b.number - 1]) for b in used]),
            columns=tuple(band.name for band in used),
            crs=file.crs.to_string() if file.crs else None,
            in_degrees=_in_degrees(file),
            remedy_for_codes="declare it with na_values=[{codes}]",
        )
        bad = [band.name for band in others if band.is_bad]
        yield Scene(cube, tuple(t)[:6], bad, len(others) - len(bad) - len(alphas))


def _in_degrees(file: Any) -> bool:
    """Say whether the axes are in degrees. A NetCDF file may say so by their units alone."""
    if file.crs:
        return bool(file.crs.is_geographic)
    units = [text for key, text in file.tags().items() if key.endswith("#units")]
    return "degrees_east" in units and not file.transform.is_identity


def _band(name: str, names: list[str]) -> int:
    """Find a band by its name, or by its number from 1."""
    number = name.lower().removeprefix("band")
    if name not in names and number.isdecimal() and 1 <= int(number) <= len(names):
        return int(number) - 1
    return names.index(find_column(name, names))


def _codes_by_band(na_values: Mapping[str, Sequence[str]], names: list[str]) -> list[list[float]]:
    """Return the declared codes for no data as a list of numbers for each band."""
    codes: list[list[float]] = [[] for _ in names]
    for name, texts in na_values.items():
        try:
            numbers = [float(text) for text in texts]
        except ValueError:
            raise ValueError(
                f"a raster's codes for no data are numbers, not {list(texts)}"
            ) from None
        for band_codes in codes if name == "*" else [codes[_band(name, names)]]:
            band_codes += numbers
    return codes


def _fetch(bands: list[Band], codes: list[list[float]], alphas: list[Band], rows: range) -> Any:
    """Read some rows as an array of (rows, columns, bands), masked where there are no data.

    Consecutive bands of one data set are read in one call.
    """
    window = (rows.start, rows.stop), (0, bands[0].file.width)
    stored: list[Any] = []
    for _, run in itertools.groupby(bands, lambda band: id(band.file)):
        together = list(run)
        stored += list(together[0].file.read([band.number for band in together], window=window))
    hidden = np.array(
        [_no_data_mask(*per_band, window) for per_band in zip(bands, stored, codes, strict=True)]
    )
    for band in alphas:
        hidden |= band.file.read(band.number, window=window) == 0
    values = np.stack(stored, axis=-1)
    return np.ma.array(values, mask=np.moveaxis(hidden, 0, -1)) if hidden.any() else values


def _no_data_mask(band: Band, values: Array, codes: list[float], window: Any) -> Mask:
    """Return the cells without data. GDAL's mask from an alpha band is left to the caller."""
    hidden = matches(values, codes)
    if np.isnan(codes).any():
        hidden |= np.isnan(values)
    if band.has_mask:
        hidden |= band.file.read_masks(band.number, window=window) == 0
    return hidden


def _announce_alpha(band: Band, names: list[str], *, always: bool) -> None:
    """Warn that an alpha band is used as a mask, if it hides any pixel or if `always`."""
    blocks = band.file.block_windows(band.number)
    clear = sum(np.count_nonzero(band.file.read(band.number, window=w) == 0) for _, w in blocks)
    if always or clear:
        warn(
            f"{band.name} is marked as alpha, so it is not a variable, and its {clear} "
            f"transparent pixels are left out; if it is a measurement, use columns={names}",
            DataWarning,
        )
