"""This module says where spbss predict predicts: at the rows of a file, or on a grid.

It also finds the targets inside a mask, and warns of a grid that reaches far beyond the samples.
"""

import math
from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import listing, number, require
from spbss_ext._base.types import Array, Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import (
    POINT_AXES,
    Space,
    as_targets,
    has_points,
    matching_headings,
    north_first,
)
from spbss_ext._input.tables import Table
from spbss_ext._sites import embed, from_chord

from ..fields.lines import lie_along_lines
from ..fields.neighbors import spatial_order
from ..fields.repeats import originals
from ..io.binary import read_shapes
from ..types import Placement
from .reading import coordinate_frame, fields, read_file
from .samples import SampleTable

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_GRID_VALUES = 2e8
MAX_FAR_SHARE = 0.15  # of a grid's nodes that may be far from the samples without a warning
# The spacing along lines says nothing of the gaps between them, so thin them to about this many.
LINE_SITES = 100


@dataclass(frozen=True)
class Targets:
    """These are the locations to predict at, with the columns that label them in the output."""

    places: Table
    labels: "DataFrame"  # the columns that the output keeps, with the coordinates last
    shape: tuple[int, ...] = ()  # of a grid

    @classmethod
    def of_file(cls, args: Namespace, space: Space) -> "Targets":
        """Read the locations in --at: its points, or the columns named like the samples' axes."""
        frame = read_file(args, args.at, columns=[])
        if has_points(frame):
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
            frame = read_file(args, args.at, columns=[], coords=headings)
            axes = frame[headings]
            places = replace(as_targets(str(args.at), axes, space), columns=space.names)
            others = [name for name in frame if name not in headings]
        places.complete_rows("leave that row out")
        return cls(places, frame[others].join(axes))

    @classmethod
    def of_grid(cls, data: SampleTable, step: float) -> "Targets":
        """Lay nodes over the samples, with x fastest and y from north to south."""
        step = number("--grid", step, positive=True)
        known = data.coords.values[np.isfinite(data.coords.values).all(axis=1)]
        if len(known) == 0:
            raise ValueError("no row has all its coordinates")
        low, span = known.min(axis=0), np.ptp(known, axis=0)
        counts = [math.ceil(min(length / step, 1e18) - 1e-9) + 1 for length in span]
        if math.prod(counts) * data.X.values.shape[1] > MAX_GRID_VALUES:
            raise ValueError(
                f"--grid {step:g} gives {' x '.join(map(str, counts))} nodes; the step is in the "
                f"units of the coordinates, which span {span.max():g}"
            )
        axes = [start + step * np.arange(count) for start, count in zip(low, counts, strict=True)]
        axes[1:2] = [axis[::-1] for axis in axes[1:2]]
        nodes = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1).reshape(-1, len(axes))
        places = Table("the grid", nodes, columns=data.coords.columns)
        return cls(places, coordinate_frame(places, ()), tuple(counts[::-1]))

    def placement(self, step: float) -> Placement:
        """Return the affine transform of a grid's horizontal slice. Nodes are pixel centres."""
        west, north = self.places.values[0, :2].tolist()
        return step, 0, west - step / 2, 0, -step, north + step / 2


def inside_polygons(path: Path, places: Array, space: Space) -> Mask:
    """Mark the locations in or on any polygon of a file, by their first two coordinates."""
    if space.dimensions < 2:
        raise ValueError("--mask needs at least two coordinates")
    shapely, shapes = require("shapely", "geo"), read_shapes(path)
    if space.crs and shapes.crs:
        shapes = shapes.to_crs(space.crs)
    kinds = set(shapes.geom_type.dropna())
    if not kinds or kinds - {"Polygon", "MultiPolygon"}:
        held = min(kinds - {"Polygon", "MultiPolygon"}, default="no")
        raise ValueError(f"--mask needs polygons, but {path} holds {held} shapes")
    x, y = places.T[1::-1] if north_first(space.names) else places.T[:2]
    inside = np.zeros(len(places), bool)
    if np.isfinite(shapes.total_bounds).all():
        inside = shapely.intersects_xy(shapely.union_all(shapes.make_valid().to_numpy()), x, y)
    if not inside.any():
        box = ", ".join(f"{value:.7g}" for value in shapes.total_bounds)
        raise ValueError(
            f"no location lies inside {path}, whose bounds are ({box}); check that it names its "
            "CRS, and give that of the samples with --crs"
        )
    return inside


def warn_of_far_nodes(coords: Array, nodes: Array, metric: str, threads: int) -> None:
    """Warn if much of a grid lies far from the samples, and suggest a --max-distance.

    A node is far if its distance to the nearest sample exceeds the 90th percentile of the distance
    from a sample to its fourth nearest neighbour. Both are estimated from subsets.
    """
    points = embed(coords, metric)
    points = spaced = points[np.unique(originals(points))]
    if lie_along_lines(points, threads):
        spaced = points[spatial_order(points, threads)[:: len(points) // LINE_SITES + 1]]
    some_sites = spaced[:: len(spaced) // 5000 + 1]
    fourth = core.NearestSites(spaced).nearest(some_sites, min(5, len(spaced)), threads)[1][:, -1]
    reach = np.quantile(fourth, 0.9)
    some_nodes = embed(nodes[np.random.default_rng(0).permutation(len(nodes))[:20_000]], metric)
    share = np.mean(core.NearestSites(points).nearest(some_nodes, 1, threads)[1] > reach)
    if share > MAX_FAR_SHARE:
        limit = float(f"{float(from_chord(reach, metric)):.2g}")
        warn(
            f"{share:.0%} of the grid is far from any sample, so the map there is extrapolated; "
            f"blank it with --max-distance {limit:.10g} or --mask FILE",
            DataWarning,
        )
