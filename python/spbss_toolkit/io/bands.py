"""This module says what a reader of raster files provides, and finds a band by its name."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spbss_ext._base.types import Array, Mask

from ..xarrays.encoding import Encoding
from .cells import find_column, find_columns_like, is_pattern
from .location import Location

_WAVELENGTH = re.compile(r"(?:.*\()?(\d+\.?\d*) *(nm|nano|[uµμ]m|micro)\w*\)?", re.IGNORECASE)


@dataclass(frozen=True)
class Band:
    """A band of an open raster file is described here by what the file says about it.

    It `is_bad` if an ENVI header's bad-band list says so. Its `tags` are its wavelength and width.
    """

    name: str
    dtype: Any
    is_bad: bool = False
    is_alpha: bool = False
    tags: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class RasterFile:
    """These are the bands of an open file, on their common grid."""

    bands: list[Band]
    shape: tuple[int, int]
    steps: Array  # as in a `Cube`
    location: Location
    in_degrees: bool
    # For some bands and rows: each band's stored numbers, and the cells that the file masks.
    read: Callable[[Sequence[int], range], tuple[list[Any], list[Mask]]]
    encoding: Callable[[Sequence[int]], Encoding | None]  # of some bands
    labels: Sequence[str] | None = None  # that a fit from Python gives the bands, through xarray


def _nanometres(name: str) -> float:
    """Return the wavelength that a band's name states, or NaN."""
    if not (match := _WAVELENGTH.fullmatch(name.strip())):
        return np.nan
    return float(match[1]) * (1 if match[2].lower().startswith("n") else 1000)


def wavelength_of(band: Band) -> float:
    """Return a band's wavelength in nanometres, from its tags or its name, or NaN."""
    stated = f"{band.tags.get('wavelength')} {band.tags.get('wavelength_units')}"
    return float(np.fmax(_nanometres(stated), _nanometres(band.name)))


def find_band(name: str, names: list[str]) -> int:
    """Find a band by its name, its number from 1, or its wavelength however that is written."""
    if name in names:
        return names.index(name)
    number = name.lower().removeprefix("band").removeprefix("_")
    if number.isdecimal() and 1 <= int(number) <= len(names):
        return int(number) - 1
    same = np.isclose(list(map(_nanometres, names)), _nanometres(name), rtol=1e-6)
    return int(same.argmax()) if same.sum() == 1 else names.index(find_column(name, names))


def find_bands(wanted: Iterable[str], names: list[str]) -> list[int]:
    """Find bands as `find_band` does, or by patterns."""
    patterns = (find_columns_like([w], names) if is_pattern(w, names) else [w] for w in wanted)
    return [find_band(name, names) for each in patterns for name in each]
