"""Dask collections as samples for the pipeline. Each pass reads them anew."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from spbss_ext._base.checks import check_size, require
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Data
from spbss_ext._input.coords import Space
from spbss_ext._input.lazy import Partitions, is_lazy
from spbss_ext._input.nodata import warn_of_codes
from spbss_ext._input.observations import TO_NAN, GapPolicy, no_complete_row
from spbss_ext._input.tables import Table
from spbss_ext._input.variables import headings
from spbss_ext._kernels import Kernel, Ring, Weights, reach
from spbss_ext._sample import PREVIEW_ROWS, Metadata, PairSums, SumRequest, component_names
from spbss_ext._sites import Sites, edge_precision, embed, from_chord, rounding_slack, to_chord

from ..grid.cubes import Tile
from ..grid.raster import Raster, unmix_tile
from ..grid.streaming import pairs_with_halo
from .blocks import Block, BlockCensus, Reading, nearest, tile_sums
from .graphs import delayed, total
from .tiling import plan

da, dd = require("dask.array", "dask"), require("dask.dataframe", "dask")

SAMPLE_SIZE, N_PATCHES = 4096, 8
TILE_ENTRIES = 2**23

T = TypeVar("T")


class Partitioned:
    """Points in blocks that follow no spatial order. It is its own layout."""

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
        self.reading = Reading(metric, gaps, self.partitions.proven)
        self.blocks = list(zip(*self.partitions.parts, strict=True))
        share = max(16, SAMPLE_SIZE // len(self.blocks))
        census: list[BlockCensus] = total(self._each(Block.census, metric, share))
        self.lengths = [each.n_given for each in census]
        self.n = sum(each.n_complete for each in census)
        if self.n == 0:
            missing = sum((Counter(each.missing) for each in census), Counter[str]())
            raise ValueError(no_complete_row(missing, sum(self.lengths)))

        glimpses = [each.glimpse for each in census if each.glimpse]
        places = _joined([each.places for each in glimpses], coords)
        table = _joined([each.table for each in glimpses], X)
        check_size(table.values.shape[1])
        warn_of_codes(places, TO_NAN, limits=False)
        warn_of_codes(table, TO_NAN)
        self.preview = table.take(slice(None, None, max(1, len(table.values) // PREVIEW_ROWS)))
        self.metadata = Metadata(columns=table.columns)
        self.space = Space.of(places, metric)
        self.sample = places.values
        boxes = [each.box for each in glimpses]
        self.bounds = np.array([np.min(boxes, axis=(0, 1)), np.max(boxes, axis=(0, 1))])
        self.extent = float(from_chord(np.linalg.norm(np.ptp(self.bounds, axis=0)), metric))
        self.eps = float(np.max(places.eps))
        self.slack = rounding_slack(self.bounds, metric, edge_precision(self.sample, self.eps))
        self.resolution = Sites(self.sample, self.space, runtime, eps=self.eps).resolution

    def _each(self, method: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Read each block and call its method, in one task so that no copy waits in memory."""
        return [
            delayed(partial(_on_block, number, self.reading, method, arguments))(*block)
            for number, block in enumerate(self.blocks)
        ]

    @cached_property
    def _patches(self) -> Sites:
        """Some whole neighbourhoods, which show the local spacing as a thinned sample cannot."""
        if len(self.sample) == self.n:
            return Sites(self.sample, self.space, self.runtime, eps=self.eps)
        centres = self.sample[:: len(self.sample) // N_PATCHES + 1]
        found = total(
            self._each(Block.patches, centres, self.metric), partial(nearest, centres, self.metric)
        )
        groups = np.repeat(np.arange(len(found)), [len(patch) for patch in found])
        return Sites(np.concatenate(found), self.space, self.runtime, groups=groups, eps=self.eps)

    def spacing(self) -> float:
        return self._patches.spacing()

    def auto_kernels(self) -> list[Ring]:
        return self._patches.auto_kernels()

    def check_work(self, kernels: Sequence[Kernel]) -> None:
        """The limit holds for each tile, and is checked there."""

    def moments(self, centre: Array, matrix: Array | None) -> tuple[Array, Array]:
        return total(self._each(Block.moments, centre, matrix, self.runtime.threads))

    def pair_sums(self, kernels: Sequence[Kernel], rows: SumRequest) -> PairSums:
        if graph := next((kernel for kernel in kernels if isinstance(kernel, Weights)), None):
            raise ValueError(f"{graph} cannot be cut by space; use spbss_ext.jd_sbss for it")
        d, p = self.bounds.shape[1], len(rows.centre)
        # Tiles are as large as blocks, unless their halos would then outweigh them.
        halo = to_chord(max(map(reach, kernels)), self.metric) + 2 * self.slack
        affordable = int(
            np.prod(
                np.maximum(1, np.ptp(self.bounds, axis=0) / (2 * halo + 1e-100)).clip(max=1e4)[:4]
            )
        )
        count = max(min(len(self.blocks), affordable), -(-self.n * (d + p) // TILE_ENTRIES))
        tiling = plan(embed(self.sample, self.metric), count)
        kinds = {"tile": "i8", "row": "i8", "halo": "?"} | {f"v{j}": "f8" for j in range(d + p)}
        empty = require("pandas", "dask").DataFrame(np.empty(0, list(kinds.items())))
        dealt = dd.from_delayed(
            self._each(Block.dealt, tiling, self.metric, halo, empty), empty, verify_meta=False
        )
        tiles = dealt.set_index("tile", divisions=list(range(count + 1))).to_delayed()
        sum_pairs = partial(
            pairs_with_halo,
            rows=rows,
            kernels=kernels,
            metric=self.metric,
            slack=self.slack,
            threads=self.runtime.threads,
        )
        return total([delayed(partial(tile_sums, d, sum_pairs))(tile) for tile in tiles])

    def sources(self, mean: Array, unmixing: Array) -> Any:
        parts = zip(
            self._each(
                Block.sources, mean, unmixing, self.runtime.threads, self.partitions.shuffled
            ),
            self.lengths,
            strict=True,
        )
        return da.concatenate(
            [da.from_delayed(part, (n, len(unmixing)), float) for part, n in parts]
        )


def _joined(tables: list[Table], collection: Data) -> Table:
    """Join rows of the blocks. A frame that was paired with an array lends its headings."""
    columns = tables[0].columns or headings(collection) or None
    return replace(tables[0], values=np.concatenate([t.values for t in tables]), columns=columns)


def _on_block(
    number: int,
    reading: Reading,
    method: Callable[..., T],
    arguments: tuple[Any, ...],
    coords: Data,
    X: Data,
) -> T:
    return method(Block.read(number, coords, X, reading), *arguments)


def _filled(tile: Tile, data: Data, mask: Data) -> Tile:
    return replace(tile, data=data, mask=mask)


class ChunkedRaster(Raster):
    """A raster whose tiles are tasks."""

    def _lazy(self, task: Callable[[Tile], Any], tiles: list[Tile]) -> list[Any]:
        return [
            delayed(task)(
                delayed(partial(_filled, replace(t, data=None, mask=None)))(t.data, t.mask)
            )
            for t in tiles
        ]

    def total(self, label: str, task: Callable[[Tile], T | None], tiles: list[Tile]) -> T:
        return total(self._lazy(task, tiles))

    def sources(self, mean: Array, unmixing: Array) -> Any:
        tiles, rest = self.cube.tiles(self.height), (*self.layout.shape[1:], len(unmixing))
        parts = self._lazy(
            partial(unmix_tile, self.selection, mean, unmixing, self.runtime.threads), tiles
        )
        arrays = [
            da.from_delayed(part, (t.own_rows, *rest), float)
            for part, t in zip(parts, tiles, strict=True)
        ]
        return self.cube.label(da.concatenate(arrays), component_names(len(unmixing)))
