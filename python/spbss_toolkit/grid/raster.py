"""A raster as a sample for the pipeline. Every pass works through tiles of whole rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Mask
from spbss_ext._input.coords import Space
from spbss_ext._input.nodata import SAMPLE_ROWS, warn_of_codes
from spbss_ext._input.observations import GapPolicy
from spbss_ext._kernels import Kernel
from spbss_ext._sample import PREVIEW_ROWS, Metadata, PairSums, SumRequest, component_names
from spbss_ext._sites import Sites
from spbss_ext._survey import Survey

from .cubes import Cube, Tile
from .lattice import Lattice
from .pixels import Census, Selection
from .stencils import KernelStencils
from .streaming import add_all, pairs_with_halo

TILE_ENTRIES = 2**22
NARROW = 48  # bands up to which the products cost less than the stencils
RUNNING_ERROR = 1e-14

T = TypeVar("T")


def _moments(
    selection: Selection, centre: Array, matrix: Array | None, threads: int, tile: Tile
) -> tuple[Array, Array] | None:
    rows = selection.rows(tile)
    return core.moments(rows, centre, matrix, threads) if len(rows) else None


def _products(
    selection: Selection, stencils: KernelStencils, rows: SumRequest, threads: int, tile: Tile
) -> tuple[Array, Array | None]:
    values, valid = selection.read(tile)
    values = values if valid is None else np.where(valid[..., None], values, rows.centre)
    halves = stencils.weights.apply(values, tile, rows, threads, valid)
    if stencils.tallies is None:
        return halves, None
    present = np.ones(values.shape[:-1]) if valid is None else valid.astype(float)
    totals = stencils.tallies.apply(present[..., None], tile, SumRequest(np.zeros(1)), threads)
    return halves, totals.ravel()


def _differences(
    selection: Selection,
    lattice: Lattice,
    kernels: Sequence[Kernel],
    rows: SumRequest,
    threads: int,
    tile: Tile,
) -> PairSums | None:
    """The point search subtracts before it adds, so no trend can drown the differences."""
    values, valid = selection.read(tile)
    at = np.argwhere(np.ones(values.shape[:-1], bool) if valid is None else valid)
    return pairs_with_halo(
        at @ lattice.steps,
        values[tuple(at.T)],
        at[:, 0] >= tile.own_rows,
        rows=rows,
        kernels=kernels,
        metric="euclidean",
        slack=lattice.slack,
        threads=threads,
    )


def unmix_tile(
    selection: Selection, mean: Array, unmixing: Array, threads: int, tile: Tile
) -> Array:
    values, valid = selection.read(tile)
    sources = core.project(values, mean, unmixing.T, threads).reshape(*values.shape[:-1], -1)
    if valid is not None:
        sources[~valid] = np.nan
    return sources


class Raster:
    """The pixels of a cube that count."""

    def __init__(self, cube: Cube, runtime: Runtime, *, gaps: GapPolicy, out: Any = None) -> None:
        self.cube = cube = cube.converted(2 * TILE_ENTRIES)
        self.runtime = runtime
        self.out = out
        shape = cube.shape[:-1]
        self.layout = Lattice(shape, cube.steps, Space("euclidean", len(shape), crs=cube.crs))
        entries = TILE_ENTRIES * (8 if cube.is_ready and not gaps.omits else 1)
        self.height = max(1, entries // math.prod(cube.shape[1:]))

        self.selection = Selection(gaps)
        census = self._census()
        if fewer := self.selection.without_empty_bands(cube, census):
            self.selection = fewer
            census = self._census()
        table = cube.table(np.concatenate(census.rows), self.selection.bands)
        self.selection.check(census, [table.column(j) for j in range(len(census.missing))])
        if not cube.screened:
            warn_of_codes(table, cube.remedy_for_codes, noun="band")
        self.n = census.n_complete
        self.preview = table.take(slice(None, None, max(1, len(table.values) // PREVIEW_ROWS)))
        self.metadata = Metadata(columns=cube.columns, used_columns=self.selection.bands)

    def _census(self) -> Census:
        tiles = self.cube.tiles(self.height)
        task = partial(self.selection.census, max(2, SAMPLE_ROWS // len(tiles)))
        return self.total("reading", task, tiles)

    def as_survey(self) -> tuple[Survey, Mask]:
        """Read the pixels that count into memory as points, and say where they are."""
        counted = np.ones(self.layout.shape, bool)
        rows = []
        for tile in self.cube.tiles(self.height):
            values, valid = self.selection.read(tile)
            if valid is not None:
                counted[tile.start : tile.start + tile.own_rows] = valid
            rows.append(values[counted[tile.start : tile.start + tile.own_rows]])
        sites = Sites(np.argwhere(counted) @ self.layout.steps, self.layout.space, self.runtime)
        return Survey(
            sites, replace(self.preview, values=np.concatenate(rows)), self.runtime
        ), counted

    def total(self, label: str, task: Callable[[Tile], T | None], tiles: list[Tile]) -> T:
        """Add up a task's results for the tiles."""
        result = None
        with self.runtime.stage(label) as progress:
            for done, tile in enumerate(tiles, 1):
                result = add_all(result, task(tile))
                progress(done / len(tiles))
        return cast(T, result)

    def moments(self, centre: Array, matrix: Array | None) -> tuple[Array, Array]:
        task = partial(_moments, self.selection, centre, matrix, self.runtime.threads)
        return self.total("covariance", task, self.cube.tiles(self.height))

    def pair_sums(self, kernels: Sequence[Kernel], rows: SumRequest) -> PairSums:
        lattice, threads = self.layout, self.runtime.threads
        halo = int(lattice.halo(kernels)[0])
        height = max(self.height, 2 * halo)
        wide = (len(rows.centre) if rows.matrix is None else rows.matrix.shape[1]) > NARROW
        stencils = KernelStencils(
            lattice, kernels, has_gaps=self.n < lattice.size, both_ways=rows.differences or wide
        )
        if stencils.weights.both_ways or not rows.differences:
            tiles = self.cube.tiles(height, halo, lead=halo * stencils.weights.both_ways)
            task = partial(_products, self.selection, stencils, rows, threads)
            halves, totals = self.total("summing pairs", task, tiles)
            sums = PairSums.of_halves(halves[:, None], *stencils.counts_and_squares(totals))
            if not rows.differences or self._are_precise(sums, rows):
                return sums
        search = partial(_differences, self.selection, lattice, kernels, rows, threads)
        return self.total("summing pairs", search, self.cube.tiles(height, halo))

    def _are_precise(self, sums: PairSums, rows: SumRequest) -> bool:
        """Running sums carry the rounding error of the values, which a trend makes large."""
        few = self.preview.values - rows.centre
        few = few if rows.matrix is None else few @ rows.matrix
        sizes = np.sqrt(np.mean(few**2, axis=0))
        if not (sizes.all() and sums.counts.all() and np.isfinite(sums.matrices).all()):
            return False
        weight = np.sqrt(2 * sums.counts * sums.squares).sum()
        least = np.abs(np.linalg.eigvalsh(sums.matrices / np.outer(sizes, sizes))).min()
        return bool(least * rows.precision > RUNNING_ERROR * weight)

    def sources(self, mean: Array, unmixing: Array) -> Any:
        task = partial(unmix_tile, self.selection, mean, unmixing, self.runtime.threads)
        tiles = self.cube.tiles(self.height)
        r = len(unmixing)
        if self.out is None and len(tiles) == 1:
            out = task(tiles[0])
        else:
            out = np.empty((*self.layout.shape, r)) if self.out is None else self.out[..., :r]
            for tile in tiles:
                out[tile.start : tile.start + tile.own_rows] = task(tile)
        return self.cube.label(out, component_names(r))
