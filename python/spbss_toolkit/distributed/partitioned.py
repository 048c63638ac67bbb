"""These classes make a Dask collection a `Sample` for the pipeline.

Each pass is one task graph that reads the collection anew. Only sums, a small sample of the rows
and, for refinement, windows and means of them reach the client.
"""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from spbss_ext._base.checks import check_size, require
from spbss_ext._base.runtime import Runtime, cached_property
from spbss_ext._base.types import Array, Data, Integers, Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.arrays import is_lazy
from spbss_ext._input.checked import TO_NAN, GapPolicy, no_complete_row
from spbss_ext._input.coords import Space
from spbss_ext._input.nodata import warn_of_codes
from spbss_ext._input.tables import Table
from spbss_ext._input.variables import headings
from spbss_ext._kernels import Kernel, Ring
from spbss_ext._points.artefacts import Artefact, screen_values, warn_of_remote_sites
from spbss_ext._points.sites import (
    Sites,
    edge_precision,
    embed,
    from_chord,
    rounding_slack,
    to_chord,
)
from spbss_ext._sample import PREVIEW_ROWS, Metadata, PairSums, SumRequest, component_names

from ..grid.cubes import Tile
from ..grid.raster import Raster, tile_piece, unmix_tile
from ..grid.streaming import Piece, add_all, pairs_with_halo
from ..pairing import Partitions
from .blocks import KEY_BITS, Block, BlockOptions, BlockSummary, Moments, nearest_patches
from .rims import Boxes, add_pairs_across, rim_for, sums_and_rims
from .tiling import Split, empty_frame, pack, plan_tiles, tile_boxes, unpack

da, dd = require("dask.array", "dask"), require("dask.dataframe", "dask")
delayed = require("dask", "dask").delayed

SAMPLE_SIZE = 4096  # about how many locations the client fetches, to plan the tiles
N_PATCHES = 8
MAX_SHUFFLED_ENTRIES = 2**23  # in a tile of points
FAN_IN = 16  # how many results one task combines

T = TypeVar("T")


def _tree_reduce(parts: Sequence[Any], combine: Callable[..., Any] = add_all) -> Any:
    """Combine delayed parts on the workers, and fetch the one result.

    The order is fixed, so the rounding does not depend on which task finishes first.
    """
    while len(parts) > 1:
        parts = [delayed(combine)(*parts[i : i + FAN_IN]) for i in range(0, len(parts), FAN_IN)]
    return parts[0].compute()


class PartitionedPoints:
    """This is the `Sample`, and also the `Layout`, of points in the blocks of a collection."""

    timed = False

    def __init__(
        self, coords: Data, X: Data, runtime: Runtime, *, metric: str, gaps: GapPolicy
    ) -> None:
        if not (is_lazy(coords) or is_lazy(X)):
            raise TypeError("coords or X must be a Dask array or frame; else use spbss_ext.jd_sbss")
        self.runtime = runtime
        self.layout = self
        self.metric = metric
        self.partitions = Partitions.of(coords, X)
        self.read_options = BlockOptions(metric, gaps, self.partitions.proven)
        self.blocks = self.partitions.parts
        self.dropped = np.empty(0, np.int64)  # the keys of complete rows to leave out, sorted

        # One pass counts the rows, takes their moments, and brings a sample of them to the client.
        n_sampled = max(16, SAMPLE_SIZE // len(self.blocks))
        first = _tree_reduce(self._map_blocks(Block.summarize, metric, n_sampled, runtime.threads))
        summaries: list[BlockSummary] = first[0]
        self.summaries = summaries
        self.plain_moments: Moments | None = first[1]  # unless rows have been set aside since
        self.lengths = [summary.n_given for summary in summaries]
        self.n = sum(summary.n_complete for summary in summaries)
        if self.n == 0:
            missing = sum((Counter(summary.missing) for summary in summaries), Counter[str]())
            raise ValueError(no_complete_row(missing, sum(self.lengths)))

        found = (each for summary in summaries for each in summary.warnings)
        for text, category in dict.fromkeys((str(each), type(each)) for each in found):
            warn(text, category)
        previews = [summary.preview for summary in summaries if summary.preview]
        places = _concatenate([preview.places for preview in previews], coords)
        table = _concatenate([preview.table for preview in previews], X)
        check_size(table.values.shape[1])
        warn_of_codes(places, TO_NAN, limits=False)
        warn_of_codes(table, TO_NAN)
        self.sampled = replace(table, cells=np.concatenate([each.at_places for each in previews]))
        self.preview = table.take(slice(None, None, max(1, len(table.values) // PREVIEW_ROWS)))
        self.metadata = Metadata(columns=table.columns)
        self.space = Space.of(places, metric)
        self.sample = places.values
        boxes = [preview.box for preview in previews]
        self.bounds = np.array([np.min(boxes, axis=(0, 1)), np.max(boxes, axis=(0, 1))])
        self.extent = float(from_chord(np.linalg.norm(np.ptp(self.bounds, axis=0)), metric))
        self.eps = float(np.max(places.eps))
        self.slack = rounding_slack(self.bounds, metric, edge_precision(self.sample, self.eps))
        self.resolution = Sites(self.sample, self.space, runtime, eps=self.eps).resolution

    def screen(self) -> list[Artefact]:
        """The corners of the box stand for remote sites that the sample has missed."""
        points = embed(self.sample, self.metric)
        if self.metric == "haversine" or len(points) == self.n:
            warn_of_remote_sites(self.sample, points)
        else:
            warn_of_remote_sites(*[np.r_[points, self.bounds]] * 2)
        return screen_values(self.sampled, points)

    def _map_blocks(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return a delayed ``function(block, *arguments)`` for each block.

        One task both reads the block and calls the function, so that no converted copy waits in
        memory.
        """
        firsts = np.arange(1, len(self.blocks), dtype=np.int64) << KEY_BITS
        ends = np.searchsorted(self.dropped, firsts)
        apply = partial(_read_and_apply, self.read_options, function, arguments)
        return [
            delayed(partial(apply, number, dropped))(self.blocks[number])
            for number, dropped in enumerate(np.split(self.dropped, ends))
        ]

    @cached_property
    def _patches(self) -> Sites:
        """Some whole neighbourhoods, which show the local spacing as a thinned sample cannot."""
        if len(self.sample) == self.n:
            return Sites(self.sample, self.space, self.runtime, eps=self.eps)
        centres = self.sample[:: len(self.sample) // N_PATCHES + 1]
        patches = _tree_reduce(
            self._map_blocks(Block.patches, centres, self.metric),
            partial(nearest_patches, centres, self.metric),
        )
        groups = np.repeat(np.arange(len(patches)), [len(patch) for patch in patches])
        return Sites(np.concatenate(patches), self.space, self.runtime, groups=groups, eps=self.eps)

    def spacing(self) -> float:
        return self._patches.spacing()

    def auto_kernels(self) -> list[Ring]:
        return self._patches.auto_kernels()

    def check_work(self, kernels: Sequence[Kernel]) -> None:
        """The limit holds for each tile, and is checked there."""

    def moments(self, centre: Array, matrix: Array | None) -> tuple[Array, Array]:
        if matrix is None and self.plain_moments:
            moved = self.plain_moments.about(centre)
            return moved.total, moved.products
        return _tree_reduce(self._map_blocks(Block.moments, centre, matrix, self.runtime.threads))

    def _shuffled(self, count: int) -> tuple[Split | int, list[Any]]:
        """Shuffle the rows into so many spatial tiles. Return the plan and the delayed frames."""
        tiling = plan_tiles(embed(self.sample, self.metric), count)
        frames = self._map_blocks(pack, tiling, self.metric)
        packed = dd.from_delayed(frames, empty_frame(), verify_meta=False)
        return tiling, list(packed.set_index("tile", divisions=list(range(count + 1))).to_delayed())

    def over_pieces(self, task: Callable[[Piece], T], size: int) -> T:
        if self.partitions.shuffled:
            raise ValueError(
                "X comes from a shuffle or merge, whose rows change order each time it is "
                "computed, so refine cannot name its outliers; persist() the frame before the fit"
            )
        tiles = self._shuffled(-(-self.n // size))[1]
        return _tree_reduce([delayed(partial(_on_piece, task, unpack))(tile) for tile in tiles])

    def set_aside(self, keys: Integers) -> tuple["PartitionedPoints", Mask]:
        mask, rest = np.zeros(sum(self.lengths), bool), copy.copy(self)
        blocks, rows = np.divmod(keys, 1 << KEY_BITS)
        mask[np.cumsum([0, *self.lengths], dtype=np.int64)[blocks] + rows] = True
        rest.dropped, rest.n, rest.plain_moments = np.sort(keys), self.n - len(keys), None
        return rest, mask

    def pair_sums(self, kernels: Sequence[Kernel], rows: SumRequest) -> PairSums:
        if graph := next((kernel for kernel in kernels if not kernel._is_spatial), None):
            raise ValueError(f"{graph} cannot be cut by space; use spbss_ext.jd_sbss for it")
        halo = to_chord(max(kernel._reach for kernel in kernels), self.metric) + 2 * self.slack
        sum_pairs = partial(
            pairs_with_halo,
            rows=rows,
            kernels=kernels,
            metric=self.metric,
            slack=self.slack,
            threads=self.runtime.threads,
        )

        # Each part sums its own pairs. The parts are the blocks if those lie apart, and else tiles.
        if boxes := self._separate_blocks(halo):
            task = partial(sums_and_rims, sum_pairs, boxes)
            found = self._map_blocks(_on_block, task, self.metric)
        else:
            count = self._count_tiles(halo)
            tiling, tiles = self._shuffled(count)
            boxes = Boxes.of(dict(tile_boxes(tiling, self.bounds)), count, halo)
            task = partial(sums_and_rims, sum_pairs, boxes)
            found = [
                delayed(partial(_on_piece, partial(task, number), unpack))(tile)
                for number, tile in enumerate(tiles)
            ]

        # Then it takes the rims of its later neighbours, and adds the pairs that cross to them.
        totals = []
        for number, own in enumerate(found):
            later = [other for other in boxes.neighbors(number) if other > number]
            rims = [delayed(rim_for)(number, found[other]) for other in later]
            totals.append(delayed(partial(add_pairs_across, sum_pairs, number))(own, *rims))
        return _tree_reduce(totals)

    def _separate_blocks(self, halo: float) -> Boxes | None:
        """Return the boxes of the blocks, if they overlap so little that no shuffle is needed."""
        if self.partitions.shuffled:  # then a block may hold other rows the next time
            return None
        previews = {i: each.preview for i, each in enumerate(self.summaries) if each.preview}
        boxes = Boxes.of({i: each.box for i, each in previews.items()}, len(self.blocks), halo)
        samples = {i: embed(each.places.values, self.metric) for i, each in previews.items()}
        sizes = [summary.n_complete for summary in self.summaries]
        return boxes if boxes.have_thin_rims(samples, sizes) else None

    def _count_tiles(self, halo: float) -> int:
        """Make the tiles as large as the blocks, unless their rims would then outweigh them."""
        tiles_per_axis = np.maximum(1, np.ptp(self.bounds, axis=0) / (2 * halo + 1e-100))
        affordable = int(np.prod(tiles_per_axis.clip(max=1e4)[:4]))
        entries = self.n * (self.bounds.shape[1] + self.preview.shape[1])
        return max(min(len(self.blocks), affordable), -(-entries // MAX_SHUFFLED_ENTRIES))

    def sources(self, mean: Array, unmixing: Array) -> Any:
        if self.partitions.shuffled:
            warn(
                "X comes from a shuffle or merge, whose rows change order each time it is "
                "computed, so the sources cannot be joined to it by position; persist() the frame "
                "before the fit, or apply fit.transform with map_partitions",
                DataWarning,
            )
        blocks = self._map_blocks(Block.sources, mean, unmixing, self.runtime.threads)
        parts = zip(blocks, self.lengths, strict=True)
        return da.concatenate(
            [da.from_delayed(part, (n, len(unmixing)), float) for part, n in parts]
        )


def _concatenate(tables: list[Table], collection: Data) -> Table:
    """Join rows of the blocks. A frame that was paired with an array lends its headings."""
    columns = tables[0].columns or headings(collection) or None
    return replace(
        tables[0], cells=np.concatenate([table.values for table in tables]), columns=columns
    )


def _read_and_apply(
    read_options: BlockOptions,
    function: Callable[..., T],
    arguments: tuple[Any, ...],
    number: int,
    dropped: Integers,
    partition: Sequence[Data],
) -> T:
    coords, X = partition
    return function(Block.read(number, coords, X, read_options).without(dropped), *arguments)


def _on_block(block: Block, task: Callable[[int, Piece], T], metric: str) -> T | None:
    piece = block.piece(metric)
    return None if piece is None else task(block.number, piece)


def _with_data(tile: Tile, data: Data, mask: Data) -> Tile:
    """Put a tile's computed arrays back into it."""
    return replace(tile, data=data, mask=mask)


def _on_piece(
    task: Callable[[Piece], T], read: Callable[[Any], Piece | None], tile: Any
) -> T | None:
    piece = read(tile)
    return None if piece is None else task(piece)


class ChunkedRaster(Raster):
    """This is a `Raster` whose tiles are processed as Dask tasks, and whose sources are lazy."""

    def _map_tiles(self, task: Callable[[Tile], Any], tiles: list[Tile]) -> list[Any]:
        """Return a delayed ``task(tile)`` for each tile.

        The tile's arrays are passed as arguments of their own, so that Dask computes them first.
        """
        return [
            delayed(task)(
                delayed(partial(_with_data, replace(tile, data=None, mask=None)))(
                    tile.data, tile.mask
                )
            )
            for tile in tiles
        ]

    def total(self, label: str, task: Callable[[Tile], T | None], tiles: list[Tile]) -> T:
        return _tree_reduce(self._map_tiles(task, tiles))

    def over_pieces(self, task: Callable[[Piece], T], size: int) -> T:
        read = partial(tile_piece, self.selection, self.layout.steps)
        return self.total("averaging", partial(_on_piece, task, read), self._tiles_of(size))

    def sources(self, mean: Array, unmixing: Array) -> Any:
        tiles, rest = self.cube.tiles(self.height), (*self.layout.shape[1:], len(unmixing))
        parts = self._map_tiles(
            partial(unmix_tile, self.selection, mean, unmixing, self.runtime.threads), tiles
        )
        arrays = [
            da.from_delayed(part, (tile.own_rows, *rest), float)
            for part, tile in zip(parts, tiles, strict=True)
        ]
        return self.cube.label(da.concatenate(arrays), component_names(len(unmixing)))
