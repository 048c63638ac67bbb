"""This module chooses among the bands of a raster file, and presents them as a cube.

NetCDF is read by `netcdf`, and all else by `gdal`. The cube reads windows of whole rows on demand,
with the file's masks, scales and georeferencing.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import check_size, listing
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.arrays import precision
from spbss_ext._input.nodata import matches

from ..grid.cubes import Cube, FileRows
from .bands import Band, RasterFile, find_band, find_bands
from .formats import NETCDF, ZARR, envi_data, format_by_content
from .gdal import open_dataset, open_gdal
from .location import Location
from .netcdf import open_netcdf

ALPHA_ROWS = 256  # that are read at a time, to count the transparent pixels


@dataclass(frozen=True)
class Scene:
    """A scene is the chosen bands of a raster file, as a cube that is read on demand."""

    cube: Cube
    location: Location
    bands: list[Band]
    bad_bands: list[str]  # that were left out
    n_unused: int  # other bands that were neither chosen nor excluded


def _open(path: Path, variable: str | None, stack: ExitStack) -> RasterFile:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if (kind := format_by_content(path)) is ZARR:
        try:
            return open_gdal(open_dataset(path, stack), variable, stack)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"{path} is a Zarr store that GDAL does not read ({error}); open it in Python "
                "with xarray.open_zarr, and pass that to jd_sbss_grid"
            ) from None
    if kind is not NETCDF:
        dataset = open_dataset(envi_data(path) or path, stack)
        if dataset.driver != "netCDF":
            return open_gdal(dataset, variable, stack)
        dataset.close()
    return open_netcdf(path, variable, stack)


@contextmanager
def open_scene(
    path: Path,
    *,
    columns: Sequence[str] | None,
    exclude: Sequence[str],
    na_values: Mapping[str, Sequence[str]],
    variable: str | None,
    of_model: bool = False,
) -> Iterator[Scene]:
    """Take the bands in `columns`, by default all but bad ones and an alpha band, which masks.

    `na_values` gives further codes for no data by band, with "*" for all. The columns `of_model`
    are never patterns. They may be the labels of a fit from Python, in which "2" need not mean the
    second band.
    """
    with ExitStack() as stack:
        file = _open(path, variable, stack)
        bands, names = file.bands, [band.name for band in file.bands]
        dropped = set(find_bands(exclude, names))
        usual = [j for j, band in enumerate(bands) if not (band.is_alpha or band.is_bad)]
        if of_model and columns:
            labels = list(file.labels or ())
            among = labels if set(columns) <= set(labels) else names
            named = [find_band(name, among) for name in columns]
        else:
            named = find_bands(columns or (), names)
        if not (chosen := [j for j in named or usual if j not in dropped]):
            raise ValueError(f"no band of {path} is left")
        check_size(len(chosen))
        if marked := [names[j] for j in chosen if bands[j].is_bad]:
            warn(f"bands that {path.name} lists as bad are used: {listing(marked)}", DataWarning)
        others = sorted(set(range(len(bands))) - set(chosen) - dropped)
        alphas = [j for j in others if bands[j].is_alpha]
        for j in alphas:
            _announce_alpha(file, j, always=not columns)
        fetch = partial(_fetch, file, chosen, _codes_by_band(na_values, names), alphas)
        cube = Cube(
            data=FileRows(fetch, range(file.shape[0]), (file.shape[1], len(chosen))),
            steps=file.steps,
            encoding=file.encoding(chosen),
            eps=np.array([precision(bands[j].dtype) for j in chosen]),
            columns=tuple(names[j] for j in chosen),
            crs=file.location.crs,
            in_degrees=file.in_degrees,
            remedy_for_codes="declare it with na_values=[{codes}]",
        )
        bad = [names[j] for j in others if bands[j].is_bad]
        used = [bands[j] for j in chosen]
        yield Scene(cube, file.location, used, bad, len(others) - len(bad) - len(alphas))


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
        for band_codes in codes if name == "*" else [codes[find_band(name, names)]]:
            band_codes += numbers
    return codes


def _fetch(
    file: RasterFile, chosen: list[int], codes: list[list[float]], alphas: list[int], rows: range
) -> Any:
    """Read some rows as an array of (rows, columns, bands), masked where there are no data."""
    stored, masks = file.read(chosen, rows)
    for j, band, mask in zip(chosen, stored, masks, strict=True):
        mask |= matches(band, codes[j])
        if np.isnan(codes[j]).any():
            mask |= np.isnan(band)
    values, hidden = np.stack(stored, axis=-1), np.stack(masks, axis=-1)
    for alpha in file.read(alphas, rows)[0]:
        hidden |= alpha[..., None] == 0
    return np.ma.array(values, mask=hidden) if hidden.any() else values


def _announce_alpha(file: RasterFile, j: int, *, always: bool) -> None:
    """Warn that an alpha band is used as a mask, if it hides any pixel or if `always`."""
    rows, names = range(file.shape[0]), [band.name for band in file.bands]
    windows = (file.read([j], rows[top : top + ALPHA_ROWS])[0][0] for top in rows[::ALPHA_ROWS])
    clear = sum(np.count_nonzero(window == 0) for window in windows)
    if always or clear:
        warn(
            f"{names[j]} is marked as alpha, so it is not a variable, and its {clear} "
            f"transparent pixels are left out; if it is a measurement, use columns={names}",
            DataWarning,
        )
