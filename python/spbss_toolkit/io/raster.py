"""Raster files, read by windows of whole rows."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import check_size, listing
from spbss_ext._base.types import Array, Mask, Placement
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.arrays import Encoding, precision
from spbss_ext._input.nodata import matches

from ..grid.cubes import Cube, Windows
from ..grid.georeferencing import affine_steps
from .cells import find_column
from .layers import Band, open_bands


@dataclass(frozen=True)
class Scene:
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
            data=Windows(fetch, range(file.height), (file.width, len(used))),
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
    """A NetCDF file may say so by the units of its axes alone."""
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
    codes: list[list[float]] = [[] for _ in names]
    for name, texts in na_values.items():
        try:
            numbers = [float(text) for text in texts]
        except ValueError:
            raise ValueError(
                f"a raster's codes for no data are numbers, not {list(texts)}"
            ) from None
        for own in codes if name == "*" else [codes[_band(name, names)]]:
            own += numbers
    return codes


def _fetch(bands: list[Band], codes: list[list[float]], alphas: list[Band], rows: range) -> Any:
    window = (rows.start, rows.stop), (0, bands[0].file.width)
    stored: list[Any] = []
    for _, run in itertools.groupby(bands, lambda band: id(band.file)):
        together = list(run)
        stored += list(together[0].file.read([band.number for band in together], window=window))
    hidden = np.array([_hidden(*each, window) for each in zip(bands, stored, codes, strict=True)])
    for band in alphas:
        hidden |= band.file.read(band.number, window=window) == 0
    values = np.stack(stored, axis=-1)
    return np.ma.array(values, mask=np.moveaxis(hidden, 0, -1)) if hidden.any() else values


def _hidden(band: Band, values: Array, codes: list[float], window: Any) -> Mask:
    """Return the cells without data. GDAL's mask from an alpha band is left to the caller."""
    hidden = matches(values, codes)
    if np.isnan(codes).any():
        hidden |= np.isnan(values)
    if band.has_mask:
        hidden |= band.file.read_masks(band.number, window=window) == 0
    return hidden


def _announce_alpha(band: Band, names: list[str], *, always: bool) -> None:
    blocks = band.file.block_windows(band.number)
    clear = sum(np.count_nonzero(band.file.read(band.number, window=w) == 0) for _, w in blocks)
    if always or clear:
        warn(
            f"{band.name} is marked as alpha, so it is not a variable, and its {clear} "
            f"transparent pixels are left out; if it is a measurement, use columns={names}",
            DataWarning,
        )
