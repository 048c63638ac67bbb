"""This module says where spbss predict predicts: at the rows of a file, or on a grid.

It also warns of a grid that reaches far beyond the samples.
"""

import math
import os
import sys
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import listing, number, require
from spbss_ext._base.runtime import quantile, sorted_unique
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import POINT_AXES, Space, has_points
from spbss_ext._input.tables import Table, row_name
from spbss_ext._points.artefacts import warn_of_remote_sites
from spbss_ext._points.sites import embed, from_chord

from ..fields.lines import find_lines
from ..fields.neighbors import spatial_order
from ..fields.repeats import originals
from ..io.cells import find_column, same_heading
from ..locations import as_targets, matching_headings
from ..types import Placement
from .input_table import InputTable
from .mask import Polygons
from .reading import coordinate_frame, declared_codes, fields, read_file, without_codes

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_GRID_VALUES = 2e8
AXIS_BYTES, VARIABLE_BYTES = 40, 32  # the least that a node takes for each
MAX_FAR_SHARE = 0.15  # of a grid's nodes that may be far from the samples without a warning
# The spacing along lines says nothing of the gaps between them, so thin them to about this many.
LINE_SITES = 100
MAX_WRAPPED_SPAN = 0.8  # a grid crosses the end of the longitudes if that shrinks it to this share


@dataclass(frozen=True)
class Targets:
    """These are the locations to predict at, with the columns that label them in the output."""

    places: Table
    labels: "DataFrame"  # the columns that the output keeps, with the coordinates last
    shape: tuple[int, ...] = ()  # of a grid
    covariates: "DataFrame | None" = None
    known: "DataFrame | None" = None

    @classmethod
    def of_file(cls, args: Namespace, data: InputTable, space: Space) -> "Targets":
        """Read the locations in --at: its points, or the columns named like the samples' axes."""
        frame = read_file(args, args.at, columns=[])
        labels = [*(args.id or []), *data.factors]
        text = [name for name in frame if any(same_heading(name, each) for each in labels)]
        if has_points(frame):
            frame = read_file(args, args.at, columns=[], text=text) if text else frame
            places = as_targets(str(args.at), frame, space)
            places = replace(places, columns=space.names)
            names = POINT_AXES[: space.dimensions]
            axes = coordinate_frame(replace(places, columns=names), list(frame))
            others = fields(frame)
        else:
            headings = matching_headings(str(args.at), tuple(frame.columns), space)
            if headings is None:
                raise ValueError(
                    f"{args.at} needs the columns {listing(space.names or ())}, but has "
                    f"{listing(frame.columns, 40)}"
                )
            frame = read_file(args, args.at, columns=[], coords=headings, text=text)
            axes = frame[headings]
            places = replace(as_targets(str(args.at), axes, space), columns=space.names)
            others = [name for name in frame if name not in headings]
        places.complete_rows("leave that row out")
        return cls(
            places, frame[others].join(axes), (), *_given_at_targets(args, data, frame, axes)
        )

    @classmethod
    def of_grid(cls, args: Namespace, data: InputTable, mask: Polygons | None) -> "Targets":
        """Lay nodes over the samples and the mask, with x fastest and y from north to south."""
        step = number("--grid", args.grid, positive=True)
        rows = np.flatnonzero(np.isfinite(data.coords.values).all(axis=1))
        sites = data.coords.values[rows]
        if len(sites) == 0:
            raise ValueError("no row has all its coordinates")
        signed = args.metric == "haversine" and sites[:, 0].min() < 0
        if args.metric == "haversine":
            sites[:, 0] = _without_jump(sites[:, 0])
        low, high = sites.min(axis=0), sites.max(axis=0)
        if mask:
            below, above = mask.margins(low, high, args.max_distance)
            low, high = low - step * np.ceil(below / step), high + above
        counts = [math.ceil(min(length / step, 1e18) - 1e-9) + 1 for length in high - low]
        m, p, memory = math.prod(counts), data.X.values.shape[1], _memory_limit()
        needed = m * (AXIS_BYTES * len(counts) + VARIABLE_BYTES * p)
        if m * p > MAX_GRID_VALUES or needed > memory:
            warn_of_remote_sites(  # which may be the cause
                sites, embed(sites, args.metric), lambda i: row_name(data.coords.index, rows[i])
            )
            size = f", which need over {needed / 1e9:.3g} of {memory / 1e9:.3g} GB"
            raise ValueError(
                f"--grid {step:g} gives {' x '.join(map(str, counts))} nodes"
                f"{size if needed > memory else ''}; the step is in the units of the coordinates, "
                f"which span {(high - low).max():g}"
            )
        axes = [start + step * np.arange(count) for start, count in zip(low, counts, strict=True)]
        axes[1:2] = [axis[::-1] for axis in axes[1:2]]
        nodes = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1).reshape(-1, len(axes))
        places = Table("the grid", nodes, columns=data.coords.columns)
        labels = coordinate_frame(places, ())
        if signed and sites[:, 0].max() > 180:  # a table has the longitudes as the samples do
            labels = labels.copy()
            labels.iloc[:, 0] = np.where(nodes[:, 0] > 180, nodes[:, 0] - 360, nodes[:, 0])
        return cls(
            places, labels, tuple(counts[::-1]), *_given_at_targets(args, data, None, labels)
        )

    def placement(self, step: float) -> Placement:
        """Return the affine transform of a grid's horizontal slice. Nodes are pixel centres."""
        west, north = self.places.values[0, :2].tolist()
        return step, 0, west - step / 2, 0, -step, north + step / 2


def _memory_limit() -> float:
    """Return how many bytes the machine, a container or a cap allows, where that can be known."""
    if sys.platform == "win32":
        import ctypes

        # This is a MEMORYSTATUSEX, which begins with its own size and then gives the memory's.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # no such control group, or "max"
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min((limit for limit in limits if limit > 0), default=math.inf)


def _without_jump(longitudes: Array) -> Array:
    """Count longitudes on across 180 or 360 degrees, if the survey straddles that meridian."""
    ordered = np.sort(longitudes)
    gaps = np.diff(ordered, prepend=ordered[0])
    if 360 - gaps.max() > MAX_WRAPPED_SPAN * np.ptp(ordered):
        return longitudes
    west = ordered[gaps.argmax()]
    return np.where(longitudes < west, longitudes + 360, longitudes) - (360 if west > 180 else 0)


def _given_at_targets(
    args: Namespace, data: InputTable, frame: "DataFrame | None", axes: "DataFrame"
) -> "tuple[DataFrame | None, DataFrame | None]":
    """Return the covariates and the known variables, under the samples' headings.

    `frame` is the table in --at, or None for a grid, which has only its coordinates.
    """
    places = dict(zip(data.coords.columns or (), (axes[name] for name in axes), strict=False))
    covariates = [] if data.covariates is None else list(data.covariates)
    known = [find_column(name, data.X.columns or ()) for name in args.known or []]
    columns = {name: places[name] for name in covariates if name in places}
    if wanted := [name for name in (*covariates, *known) if name not in columns]:
        if frame is None:
            raise ValueError(f"a grid has no {listing(wanted)}; give a table that has, with --at")
        try:
            headings = {name: find_column(name, frame) for name in wanted}
        except ValueError as error:
            raise ValueError(f"{args.at}: {error}") from None
        own = {"*", *map(str.casefold, wanted)}
        table = read_file(
            args,
            args.at,
            columns=[headings[name] for name in wanted if name not in data.factors],
            text=[headings[name] for name in wanted if name in data.factors],
            na_values={k: v for k, v in declared_codes(args).items() if k.casefold() in own},
            censored=args.censored,
            negative_limits=args.negative_limits,
        )
        columns |= {name: table[heading] for name, heading in headings.items()}
    joined = without_codes(args, require("pandas", "cli").DataFrame(columns))
    return joined[covariates] if covariates else None, joined[known] if known else None


def warn_of_far_nodes(
    coords: Array, nodes: Array, metric: str, threads: int, *, masked: bool
) -> None:
    """Warn if much of a grid lies far from the samples, and suggest a --max-distance.

    A node is far if its distance to the nearest sample exceeds the 90th percentile of the distance
    from a sample to its fourth nearest neighbour. Both are estimated from subsets.
    """
    points = embed(coords, metric)
    points = spaced = points[sorted_unique(originals(points))]
    if find_lines(points, threads) is not None:
        spaced = points[spatial_order(points, threads)[:: len(points) // LINE_SITES + 1]]
    some_sites = spaced[:: len(spaced) // 5000 + 1]
    fourth = core.NearestSites(spaced).nearest(some_sites, min(5, len(spaced)), threads)[1][:, -1]
    reach = quantile(fourth, 0.9)
    some_nodes = embed(nodes[np.random.default_rng(0).permutation(len(nodes))[:20_000]], metric)
    share = np.mean(core.NearestSites(points).nearest(some_nodes, 1, threads)[1] > reach)
    if share > MAX_FAR_SHARE:
        limit = float(f"{float(from_chord(reach, metric)):.2g}")
        warn(
            f"{share:.0%} of the grid is far from any sample, so the map there is extrapolated; "
            f"blank it with --max-distance {limit:.10g}{'' if masked else ' or --mask FILE'}",
            DataWarning,
        )
