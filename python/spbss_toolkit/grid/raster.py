"""A raster is a `Sample` for the pipeline, which is read tile by tile on every pass.

The work on one tile is done by plain functions that take the tile last, so that
`spbss_toolkit.distributed` can send the same functions to Dask's workers.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._input.checked import GapPolicy
from spbss_ext._input.coords import Space
from spbss_ext._input.nodata import SAMPLE_ROWS, warn_of_codes
from spbss_ext._kernels import Kernel
from spbss_ext._points.artefacts import Artefact, screen_values
from spbss_ext._points.sites import Sites
from spbss_ext._sample import PREVIEW_ROWS, Metadata, PairSums, SumRequest, component_names

from ..threads import in_threads
from .cubes import Cube, Tile
from .lattice import Lattice
from .pixels import PixelCounts, PixelSelection, warn_of_fill
from .stencils import KernelStencils
from .streaming import Piece, add_all, pairs_with_halo

TILE_ENTRIES = 2**22
MAX_PIECES = 4  # in memory at once
MIN_PIECE_HEIGHT = 16  # so that most pixels of a piece have neighbours on all sides
MAX_NARROW_BANDS = 48  # bands up to which the products cost less than the stencils
RUNNING_SUM_ERROR = 1e-14  # relative to the size of the values that are summed

T = TypeVar("T")


def _tile_moments(
    selection: PixelSelection, centre: Array, matrix: Array | None, threads: int, tile: Tile
) -> tuple[Array, Array] | None:
    """Return a tile's part of `Sample.moments`, or None if none of its pixels is used."""
    rows = selection.rows(tile)
    return core.moments(rows, centre, matrix, threads) if len(rows) else None


def _tile_stencil_sums(
    selection: PixelSelection,
    stencils: KernelStencils,
    request: SumRequest,
    threads: int,
    tile: Tile,
) -> tuple[Array, Array | None]:
    """Return a tile's halves of the sums over pairs and, if the raster has gaps, its pair counts.

    A pixel that is left out is set to the centre, where it adds nothing to a product. Pairs are
    counted by applying stencils to an image that is 1 at the pixels in use.
    """
    values, valid = selection.read(tile)
    values = values if valid is None else np.where(valid[..., None], values, request.centre)
    halves = stencils.weights.apply(values, tile, request, threads, valid)
    if stencils.pair_counters is None:
        return halves, None
    present = np.ones(values.shape[:-1]) if valid is None else valid.astype(float)
    totals = stencils.pair_counters.apply(
        present[..., None], tile, SumRequest(np.zeros(1)), threads
    )
    return halves, totals.ravel()


def _tile_differences(
    selection: PixelSelection,
    lattice: Lattice,
    kernels: Sequence[Kernel],
    request: SumRequest,
    threads: int,
    tile: Tile,
) -> PairSums | None:
    """Return a tile's sums of squared differences, treating its pixels as points.

    That is slower than stencils. But it subtracts before it adds, so no trend can drown the
    differences in rounding error.
    """
    values, valid = selection.read(tile)
    indices = np.argwhere(np.ones(values.shape[:-1], bool) if valid is None else valid)
    return pairs_with_halo(
        indices @ lattice.steps,
        values[tuple(indices.T)],
        indices[:, 0] >= tile.own_rows,
        rows=request,
        kernels=kernels,
        metric="euclidean",
        slack=lattice.slack,
        threads=threads,
    )


def tile_piece(selection: PixelSelection, steps: Array, tile: Tile) -> Piece | None:
    """Return a tile's pixels, if any is used. Keys count pixels along the cube's rows."""
    values, valid = selection.read(tile)
    used = np.ones(values.shape[:-1], bool) if valid is None else valid
    if not len(places := np.flatnonzero(used)):
        return None
    first, *others = np.unravel_index(places, used.shape)
    points = core.project(
        np.column_stack([first + float(tile.start), *others]), 0 * steps[0], steps, 1
    )
    rows, keys = values.reshape(used.size, -1), places + tile.start * used[0].size
    return Piece(points, rows if valid is None else rows[places], keys, (used, steps))


def unmix_tile(
    selection: PixelSelection, mean: Array, unmixing: Array, threads: int, tile: Tile
) -> Array:
    """Return a tile's sources in the shape of the grid, with NaN at the pixels left out."""
    values, valid = selection.read(tile)
    sources = core.project(values, mean, unmixing.T, threads).reshape(*values.shape[:-1], -1)
    if valid is not None:
        sources[~valid] = np.nan
    return sources


class Raster:
    """A raster is the `Sample` of the pixels of a cube that are used.

    Making one takes a pass over the cube, to count those pixels and to check its gaps. If `out` is
    given, the sources are written into it.
    """

    def __init__(self, cube: Cube, runtime: Runtime, *, gaps: GapPolicy, out: Any = None) -> None:
        self.cube = cube = cube.converted(2 * TILE_ENTRIES)
        self.runtime = runtime
        self.out = out
        shape = cube.shape[:-1]
        self.layout = Lattice(shape, cube.steps, Space("euclidean", len(shape), crs=cube.crs))
        entries = TILE_ENTRIES * (8 if cube.reads_without_copy and not gaps.omits else 1)
        self.height = max(1, entries // math.prod(cube.shape[1:]))

        self.selection = PixelSelection(gaps)
        counts = self._count_pixels()
        if fewer_bands := self.selection.without_empty_bands(cube, counts):
            self.selection = fewer_bands
            counts = self._count_pixels()
        table = cube.table(np.concatenate(counts.rows), self.selection.bands)
        self.selection.check(counts, [table.column(j) for j in range(len(counts.missing))])
        if not cube.screened:
            warn_of_codes(table, cube.remedy_for_codes, noun="band")
            warn_of_fill(table, cube.remedy_for_codes)
        self.n, self.sampled = counts.n_complete, table
        if not counts.touching:
            pixels = self.total("reading", self.selection.positions, cube.tiles(self.height))
            points = np.concatenate(pixels) @ cube.steps
            self.layout.scattered = Sites(points, self.layout.space, runtime)
        self.preview = table.take(slice(None, None, max(1, len(table.values) // PREVIEW_ROWS)))
        self.metadata = Metadata(columns=cube.columns, used_columns=self.selection.bands)

    def screen(self) -> list[Artefact]:
        return screen_values(self.sampled, None)

    def _count_pixels(self) -> PixelCounts:
        tiles = self.cube.tiles(self.height)
        task = partial(self.selection.count, max(2, SAMPLE_ROWS // len(tiles)))
        return self.total("reading", task, tiles)

    def total(self, label: str, task: Callable[[Tile], T | None], tiles: list[Tile]) -> T:
        """Add up a task's results for the tiles."""
        result = None
        with self.runtime.stage(label) as progress:
            for done, tile in enumerate(tiles, 1):
                result = add_all(result, task(tile))
                progress(done / len(tiles))
        return cast(T, result)

    def moments(self, centre: Array, matrix: Array | None) -> tuple[Array, Array]:
        task = partial(_tile_moments, self.selection, centre, matrix, self.runtime.threads)
        return self.total("covariance", task, self.cube.tiles(self.height))

    def pair_sums(self, kernels: Sequence[Kernel], rows: SumRequest) -> PairSums:
        """Sum over pairs by stencils. Differences that are not precise enough go to the search."""
        lattice, threads = self.layout, self.runtime.threads
        halo = int(lattice.halo(kernels)[0])
        height = max(self.height, 2 * halo)
        many_bands = (
            len(rows.centre) if rows.matrix is None else rows.matrix.shape[1]
        ) > MAX_NARROW_BANDS
        stencils = KernelStencils(
            lattice,
            kernels,
            has_gaps=self.n < lattice.size,
            both_ways=many_bands,
            differences=rows.differences,
        )
        tiles = self.cube.tiles(height, halo, rows_before=halo if stencils.weights.both_ways else 0)
        task = partial(_tile_stencil_sums, self.selection, stencils, rows, threads)
        halves, totals = self.total("summing pairs", task, tiles)
        sums = PairSums.of_halves(halves[:, None], *stencils.counts_and_squares(totals))
        if not rows.differences or self._are_precise(sums, rows):
            return sums
        search = partial(_tile_differences, self.selection, lattice, kernels, rows, threads)
        return self.total("summing pairs", search, self.cube.tiles(height, halo))

    def _are_precise(self, sums: PairSums, request: SumRequest) -> bool:
        """Say whether differences from stencils are as precise as the request demands.

        Their sums carry the rounding error of the values, which a trend makes large. An estimate
        of that error is compared with the smallest eigenvalue of the scaled matrices.
        """
        preview = self.preview.values - request.centre
        preview = preview if request.matrix is None else preview @ request.matrix
        magnitudes = np.sqrt(np.mean(preview**2, axis=0))
        if not (magnitudes.all() and sums.counts.all() and np.isfinite(sums.matrices).all()):
            return False
        weight = np.sqrt(2 * sums.counts * sums.squares).sum()
        smallest_eigenvalue = np.abs(
            np.linalg.eigvalsh(sums.matrices / np.outer(magnitudes, magnitudes))
        ).min()
        return bool(smallest_eigenvalue * request.precision > RUNNING_SUM_ERROR * weight)

    def _tiles_of(self, size: int) -> list[Tile]:
        """Cut into tiles with about so many pixels in use."""
        count = max(-(-self.n // size), -(-math.prod(self.cube.shape) // (2 * TILE_ENTRIES)))
        return self.cube.tiles(max(MIN_PIECE_HEIGHT, -(-self.cube.shape[0] // count)))

    def over_pieces(self, task: Callable[[Piece], T], size: int) -> T:
        """One thread reads the pieces, since a file may allow no more. Several work on them."""
        tiles, width = self._tiles_of(size), min(self.runtime.threads, MAX_PIECES)
        read, result = partial(tile_piece, self.selection, self.layout.steps), None
        with self.runtime.stage("averaging") as progress:
            for begin in range(0, len(tiles), width):
                pieces = list(filter(None, map(read, tiles[begin : begin + width])))
                result = add_all(result, *in_threads(task, pieces, width))
                progress(min(1, (begin + width) / len(tiles)))
        return cast(T, result)

    def set_aside(self, keys: Integers) -> tuple["Raster", Mask]:
        mask, rest = np.zeros(self.layout.shape, bool), copy.copy(self)
        if len(keys):
            mask.flat[keys] = True
            rest.cube, rest.n = replace(self.cube, dropped=np.sort(keys)), self.n - len(keys)
            # A tile with a gap is copied, so it must be small.
            rest.height = max(1, TILE_ENTRIES // 4 // math.prod(self.cube.shape[1:]))
        return rest, mask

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
