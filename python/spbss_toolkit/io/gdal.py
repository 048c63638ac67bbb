"""This module opens raster files through GDAL, and finds their bands wherever they are kept."""

import itertools
import re
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.types import Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import EAST, NORTH, direction
from spbss_ext._input.nodata import matches

from ..grid.georeferencing import affine_steps
from ..xarrays.encoding import Encoding
from .bands import Band, RasterFile
from .location import Location
from .netcdf import AUXILIARY, SPATIAL, choose_variables

HDF4 = b"\x0e\x03\x13\x01"
RAW_DRIVERS = ("ENVI", "EHdr", "ERS", "GenBin", "PAux", "RRASTER", "RST", "SAGA")


def open_dataset(path: Path, stack: ExitStack) -> Any:
    """Open a file for as long as the `stack` lasts."""
    try:
        return stack.enter_context(require("rasterio", "geo").open(path))
    except OSError:
        if path.is_dir():
            raise
        with path.open("rb") as file:
            if file.read(4) != HDF4:
                raise
        raise ValueError(
            f"{path} is HDF4, which this build of GDAL does not read; convert it to GeoTIFF, "
            "NetCDF or HDF5"
        ) from None


def open_gdal(file: Any, variable: str | None, stack: ExitStack) -> RasterFile:
    """Describe an open data set. If it holds others, take those on the largest grid."""
    files: dict[str | None, Any] = {None: file}
    if not file.count:
        files = dict(_subdatasets(file, variable, stack).items())
    elif variable is not None:
        raise ValueError(f"{file.name} holds a single raster, so leave out sheet={variable!r}")
    else:
        _check_one_page(file)
    bands, sources, scales = [], [], []
    for name, dataset in files.items():
        header = {key.lower(): text for key, text in dataset.tags(ns="ENVI").items()}
        _check_not_truncated(dataset, header)
        bands += _bands(dataset, name, header)
        divisor = float(header.get("reflectance_scale_factor", 1)) or 1
        scales.append(np.transpose([dataset.scales, dataset.offsets]) / divisor)
        masks = ("per_dataset" in names and "alpha" not in names for names in _flags(dataset))
        facts = zip(dataset.indexes, dataset.nodatavals, masks, strict=True)
        sources += [(dataset, *each) for each in facts]
    location, t = Location.of(dataset), dataset.transform
    return RasterFile(
        bands,
        dataset.shape,
        affine_steps(t.a, t.b, t.d, t.e),
        location,
        bool(dataset.crs and dataset.crs.is_geographic),
        partial(_read, sources),
        lambda chosen: Encoding.of_scale(*np.vstack(scales)[list(chosen)].T),
    )


def _check_one_page(file: Any) -> None:
    """GDAL reads only the first page of a TIFF. That is right if the others are mere previews."""
    for page in file.subdatasets[1:] if file.driver in ("GTiff", "NITF") else ():
        with require("rasterio", "geo").open(page) as other:
            if other.width * other.height >= file.width * file.height:
                raise ValueError(
                    f"{file.name} has {len(file.subdatasets)} pages; save them as the bands of one "
                    "image, or read them in Python and pass the array to jd_sbss_grid"
                )


def _flags(file: Any) -> list[set[str]]:
    """Return the kinds of mask that each band has. One without a kind has a mask of its own."""
    return [{flag.name for flag in flags} or {"per_dataset"} for flags in file.mask_flag_enums]


def _subdatasets(file: Any, variable: str | None, stack: ExitStack) -> dict[str, Any]:
    parts = {name.rpartition(":")[2].strip("/"): name for name in file.subdatasets}
    if file.driver == "Zarr" and any(map(str.isdecimal, parts)):  # as GDAL does before 3.8
        raise ValueError("it gives slices of a cube, without saying along which dimension")
    data = [path for path in parts if not AUXILIARY.fullmatch(path.rpartition("/")[2])]

    def opened(path: str) -> tuple[Any, tuple[int, ...], int]:
        dataset = stack.enter_context(require("rasterio", "geo").open(parts[path]))
        return dataset, dataset.shape, dataset.count

    return choose_variables(file.name, list(parts), data, variable, opened)


def _check_not_truncated(file: Any, header: dict[str, str]) -> None:
    """Refuse a truncated file of raw numbers, past whose end GDAL would read zeros."""
    if file.driver not in RAW_DRIVERS or header.get("file_compression", "0") != "0":
        return
    headers = (".hdr", ".ers", ".aux", ".grd", ".rdc", ".sgrd", ".xml", ".prj", ".ovr")
    paths = [path for path in map(Path, file.files) if path.is_file()]
    if not (data := [path for path in paths if path.suffix.lower() not in headers]):
        return
    offset, bits = int(header.get("header_offset", 0)), 8 * np.dtype(file.dtypes[0]).itemsize
    if file.driver == "EHdr":
        text = "".join(p.read_text("latin-1") for p in paths if p.suffix.lower() == ".hdr")
        stated = dict(re.findall(r"(SKIPBYTES|NBITS)\s+(\d+)", text.upper()))
        offset, bits = int(stated.get("SKIPBYTES", 0)), int(stated.get("NBITS", bits))
    size = max(path.stat().st_size for path in data)
    if size < (needed := offset + file.count * file.height * file.width * bits // 8):
        raise ValueError(
            f"{file.name} has {size:,} bytes, but its header describes {needed:,}; copy it again, "
            "or mend the header"
        )


def _listed(file: Any, header: dict[str, str], key: str) -> list[str]:
    """Return a list in an ENVI header that has an entry for each band, or none."""
    entries = re.findall(r"[^{},\s]+", header.get(key, ""))
    if key == "bbl" and len(entries) not in (0, file.count):
        raise ValueError(
            f"the bad-band list of {file.name} has {len(entries)} entries for {file.count} bands; "
            "mend its header"
        )
    return entries if len(entries) == file.count else []


def _bands(file: Any, variable: str | None, header: dict[str, str]) -> list[Band]:
    """Describe the bands of one data set. A single band is named after its `variable`, if any."""
    if file.driver.startswith("HDF") and file.count > 1:
        warn(
            f"the axes of {file.name} have no names, so they are taken as {file.count} bands, "
            f"{file.height} rows and {file.width} columns; transpose it if they are not",
            DataWarning,
        )
    stacked = re.findall(r"\bDIM_(\S+)_INDEX", " ".join(file.tags(1)))  # what GDAL takes for bands
    spatial = (direction(dim) in (EAST, NORTH) or SPATIAL.search(dim) for dim in stacked)
    if file.driver == "Zarr" and any(spatial):
        raise ValueError("its last two dimensions are not the rows and columns")
    names = [variable] if variable and file.count == 1 else _names(file)
    good, widths = (_listed(file, header, key) for key in ("bbl", "fwhm"))
    bands = []
    for j, (name, dtype, colour) in enumerate(
        zip(names, file.dtypes, file.colorinterp, strict=True)
    ):
        own = file.tags(j + 1) | ({"fwhm": widths[j]} if widths else {})
        tags = {key: own[key] for key in ("wavelength", "wavelength_units", "fwhm") if key in own}
        is_bad = bool(good) and float(good[j]) == 0
        bands.append(Band(name, dtype, is_bad, colour.name == "alpha", tags))
    return bands


def _names(file: Any) -> list[str]:
    """Return the bands' descriptions if they tell them apart, and else their numbers."""
    numbered = [f"band{i}" for i in file.indexes]
    names = [
        (text or "").strip() or (number if colour.name == "alpha" else "")
        for text, number, colour in zip(file.descriptions, numbered, file.colorinterp, strict=True)
    ]
    return names if all(names) and len(set(names)) == len(names) else numbered


def _read(
    sources: list[tuple[Any, int, float | None, bool]], chosen: Sequence[int], rows: range
) -> tuple[list[Any], list[Mask]]:
    """Read bands, each given by its data set, its number, its code and whether it has a mask.

    Consecutive bands of one data set are read in one call. A code counts beside a mask too, where
    GDAL would drop it. GDAL's mask from an alpha band is left to the caller.
    """
    stored, hidden = [], []
    for file, run in itertools.groupby((sources[j] for j in chosen), lambda source: source[0]):
        window, together = ((rows.start, rows.stop), (0, file.width)), list(run)
        bands = file.read([source[1] for source in together], window=window)
        for values, (_, number, code, has_mask) in zip(bands, together, strict=True):
            stored.append(values)
            hidden.append(_holds_code(values, code))
            if has_mask:
                hidden[-1] |= file.read_masks(number, window=window) == 0
    return stored, hidden


def _holds_code(values: Any, code: float | None) -> Mask:
    """Mark the cells with a band's code, which a header may have rounded if it is a float."""
    if code is None or values.dtype.kind != "f":
        return matches(values, [] if code is None else [code])
    if not np.isfinite(code):
        return np.isnan(values) if np.isnan(code) else values == code
    return np.abs(values.astype(np.float64) - code) <= 5e-7 * abs(code)
