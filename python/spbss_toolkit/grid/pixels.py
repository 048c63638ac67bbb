"""Which pixels and bands of a cube count."""

from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.nodata import screening_rows
from spbss_ext._input.observations import OMIT, GapPolicy, describe_gaps
from spbss_ext._input.tables import Table

from .cubes import Cube, Tile


@dataclass(frozen=True)
class Census:
    """What a pass over some tiles found. Those of several tiles add up."""

    n_wanted: int  # pixels that the mask lets through
    n_complete: int
    missing: Integers  # of the wanted pixels, by band
    gap: str  # where the first missing cell lies that was not declared to hold no data
    rows: list[Array]  # a few complete pixels

    def __add__(self, other: "Census") -> "Census":
        return Census(
            n_wanted=self.n_wanted + other.n_wanted,
            n_complete=self.n_complete + other.n_complete,
            missing=self.missing + other.missing,
            gap=self.gap or other.gap,
            rows=self.rows + other.rows,
        )


@dataclass(frozen=True)
class Selection:
    """The rule by which tiles are read."""

    gaps: GapPolicy
    bands: Mask | None = None  # None for all

    def _cells(self, tile: Tile) -> tuple[Array, Mask | None, Mask | None]:
        values, hidden, wanted = tile.read()
        if self.bands is not None:
            values = np.ascontiguousarray(values[..., self.bands])
            hidden = None if hidden is None else hidden[..., self.bands]
        return values, hidden, wanted

    def read(self, tile: Tile) -> tuple[Array, Mask | None]:
        """Return the pixels, and which of them count; None for all."""
        values, hidden, valid = self._cells(tile)
        if self.gaps.omits or hidden is not None:
            known = np.asarray(np.isfinite(values).all(axis=-1))
            valid = known if valid is None else valid & known
        return values, None if valid is None or valid.all() else valid

    def rows(self, tile: Tile) -> Array:
        values, valid = self.read(tile)
        return values.reshape(-1, values.shape[-1]) if valid is None else values[valid]

    def census(self, n_rows: int, tile: Tile) -> Census:
        values, hidden, wanted = self._cells(tile)
        p = values.shape[-1]
        rows = values.reshape(-1, p) if wanted is None else values[wanted]
        table = Table("cube", rows)
        if not np.isnan(table.extremes[0]):
            shown = screening_rows(table, n_rows).copy()
            return Census(len(rows), len(rows), np.zeros(p, np.int64), "", [shown])
        absent = ~np.isfinite(rows)
        complete = rows[~absent.any(axis=1)]
        undeclared = ~np.isfinite(values)
        if hidden is not None:
            undeclared &= ~hidden.any(axis=-1, keepdims=True)
        if wanted is not None:
            undeclared &= wanted[..., None]
        gap = ""
        if undeclared.any():
            row, *rest, band = np.unravel_index(undeclared.argmax(), undeclared.shape)
            others = ", ".join(f"{n} {i}" for n, i in zip(("column", "layer"), rest, strict=False))
            gap = f"row {tile.start + row}, {others}, band {band}"
        return Census(
            len(rows),
            len(complete),
            absent.sum(axis=0),
            gap,
            [screening_rows(Table("cube", complete), n_rows).copy()],
        )

    def without_empty_bands(self, cube: Cube, census: Census) -> "Selection | None":
        """Return a rule that leaves out the bands without data, if some but not all are so."""
        empty = census.missing == census.n_wanted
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

    def check(self, census: Census, names: list[str]) -> None:
        """Refuse gaps that may not be left out, and a cube of which nothing is left."""
        if census.n_wanted == 0:
            raise ValueError("no pixel of cube is left; mask must be True for the pixels to use")
        if census.n_complete == 0:
            missing = {f"band {n}": int(c) for n, c in zip(names, census.missing, strict=True)}
            gaps = describe_gaps(missing, census.n_wanted)
            raise ValueError(f"no pixel of cube is complete: {gaps}; leave out such bands")
        if census.gap and not self.gaps.omits:
            raise ValueError(f"cube has a NaN or an infinity at {census.gap}; mask it, {OMIT}")
