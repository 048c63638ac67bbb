"""This module decides which pixels and bands of a cube are used.

A pixel is left out if the mask excludes it, or if one of its cells is declared to hold no data. Any
other NaN or infinity is a gap, which `nan_policy` either refuses or leaves out.
"""

from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.checked import OMIT, GapPolicy, describe_gaps
from spbss_ext._input.nodata import is_code, screening_rows
from spbss_ext._input.tables import Table

from .cubes import Cube, Tile, TileContents

MIN_FILL_SHARE = 0.005  # of the pixels
FILL_CONTRAST = 10  # how many times commoner a fill is in all bands than in one band elsewhere


def warn_of_fill(sample: Table, remedy: str) -> None:
    """Warn of pixels that hold one extreme value in every band, as the border of a scene may.

    Counts and saturated pixels do that too, but they also have the value in some bands alone.
    """
    rows = sample.values
    for value in {rows.min(), rows.max()} if rows.shape[1] > 1 else ():
        filled = (equal := rows == value).all(axis=1)
        if is_code(value) or filled.all() or filled.sum() < max(3, MIN_FILL_SHARE * len(rows)):
            continue
        if filled.mean() > FILL_CONTRAST * equal[~filled].mean():
            warn(
                f"about {100 * filled.mean():.2g}% of the pixels are {value:.7g} in every band, "
                f"which looks like a fill; if so, {remedy.replace('{codes}', f'{value:.7g}')}",
                DataWarning,
            )


def _any_touch(used: Mask) -> bool:
    along = (used.swapaxes(0, axis) for axis in range(used.ndim))
    return any((each[1:] & each[:-1]).any() for each in along)


@dataclass(frozen=True)
class PixelCounts:
    """The counts from a first pass over some tiles. Those of several tiles add up."""

    n_in_mask: int  # pixels that the mask lets through
    n_complete: int
    missing: Integers  # the missing cells of those in the mask, by band
    first_gap: str  # where the first missing cell lies that was not declared to hold no data
    rows: list[Array]  # a few complete pixels
    touching: bool  # whether any two complete pixels of a tile share a side

    def __add__(self, other: "PixelCounts") -> "PixelCounts":
        return PixelCounts(
            n_in_mask=self.n_in_mask + other.n_in_mask,
            n_complete=self.n_complete + other.n_complete,
            missing=self.missing + other.missing,
            first_gap=self.first_gap or other.first_gap,
            rows=self.rows + other.rows,
            touching=self.touching or other.touching,
        )


@dataclass(frozen=True)
class PixelSelection:
    """A selection reads tiles, and applies the policy for gaps and the choice of bands."""

    gaps: GapPolicy
    bands: Mask | None = None  # None for all

    def _read_bands(self, tile: Tile) -> TileContents:
        """Read a tile, and keep only the selected bands."""
        contents = tile.read()
        if self.bands is None:
            return contents
        values = np.ascontiguousarray(contents.values[..., self.bands])
        no_data = None if contents.no_data is None else contents.no_data[..., self.bands]
        return TileContents(values, no_data, contents.in_mask)

    def read(self, tile: Tile) -> tuple[Array, Mask | None]:
        """Return a tile's values, and a mask of the pixels to use, which is None for all."""
        contents = self._read_bands(tile)
        values, valid = contents.values, contents.in_mask
        if self.gaps.omits or contents.no_data is not None:
            complete = np.asarray(np.isfinite(values).all(axis=-1))
            valid = complete if valid is None else valid & complete
        return values, None if valid is None or valid.all() else valid

    def rows(self, tile: Tile) -> Array:
        """Return the pixels to use as the rows of a matrix."""
        values, valid = self.read(tile)
        return values.reshape(-1, values.shape[-1]) if valid is None else values[valid]

    def positions(self, tile: Tile) -> list[Integers]:
        """Return the indices of the pixels to use, in a list so that those of tiles add up."""
        values, valid = self.read(tile)
        indices = np.argwhere(np.ones(values.shape[:-1], bool) if valid is None else valid)
        indices[:, 0] += tile.start
        return [indices]

    def count(self, n_rows: int, tile: Tile) -> PixelCounts:
        """Count a tile's pixels and gaps, and keep about `n_rows` complete pixels as a sample."""
        contents = self._read_bands(tile)
        values, no_data, in_mask = contents.values, contents.no_data, contents.in_mask
        p = values.shape[-1]
        rows = values.reshape(-1, p) if in_mask is None else values[in_mask]
        table = Table("cube", rows)
        if not np.isnan(table.extremes[0]):  # every cell is finite
            sample = screening_rows(table, n_rows).copy()
            touching = in_mask is None or _any_touch(in_mask)
            return PixelCounts(len(rows), len(rows), np.zeros(p, np.int64), "", [sample], touching)
        absent = ~np.isfinite(rows)
        complete = rows[~absent.any(axis=1)]
        undeclared = ~np.isfinite(values)
        used = np.asarray(~undeclared.any(axis=-1) & (True if in_mask is None else in_mask))
        if no_data is not None:
            undeclared &= ~no_data.any(axis=-1, keepdims=True)
        if in_mask is not None:
            undeclared &= in_mask[..., None]
        first_gap = ""
        if undeclared.any():
            row, *rest, band = np.unravel_index(undeclared.argmax(), undeclared.shape)
            others = ", ".join(f"{n} {i}" for n, i in zip(("column", "layer"), rest, strict=False))
            first_gap = f"row {tile.start + row}, {others}, band {band}"
        return PixelCounts(
            len(rows),
            len(complete),
            absent.sum(axis=0),
            first_gap,
            [screening_rows(Table("cube", complete), n_rows).copy()],
            _any_touch(used),
        )

    def without_empty_bands(self, cube: Cube, counts: PixelCounts) -> "PixelSelection | None":
        """Return a selection without the bands that hold no data; None if none or all are so."""
        empty = counts.missing == counts.n_in_mask
        if empty.all() or not empty.any():
            return None
        table = cube.table(np.empty((0, len(empty))))
        names = listing(map(table.column, np.flatnonzero(empty)))
        if not self.gaps.omits:
            raise ValueError(
                f"band {names} of cube holds no data; remove it, or pass nan_policy='omit' to "
                "leave it out"
            )
        warn(f"band {names} of cube holds no data and is left out", DataWarning)
        return replace(self, bands=~empty)

    def check(self, counts: PixelCounts, names: list[str]) -> None:
        """Refuse gaps that may not be left out, and a cube of which nothing is left."""
        if counts.n_in_mask == 0:
            raise ValueError("no pixel of cube is left; mask must be True for the pixels to use")
        if counts.n_complete == 0:
            missing = {f"band {n}": int(c) for n, c in zip(names, counts.missing, strict=True)}
            gaps = describe_gaps(missing, counts.n_in_mask)
            raise ValueError(f"no pixel of cube is complete: {gaps}; leave out such bands")
        if counts.first_gap and not self.gaps.omits:
            raise ValueError(
                f"cube has a NaN or an infinity at {counts.first_gap}; mask it, {OMIT}"
            )
