"""Where a map stops: at a polygon, and where the samples do."""

from pathlib import Path

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import require
from spbss_ext._base.types import Array, Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import Space, north_first
from spbss_ext._sites import embed, from_chord

from ..fields.lines import lie_along_lines
from ..fields.neighbors import spatial_order
from ..fields.repeats import originals
from ..io.typed import read_shapes

MUCH = 0.15  # of a grid
LINE_SITES = 100  # that stand for lines, along which the spacing says nothing of the gaps between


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
    """A node is far if nine samples in ten have four others nearer than it has any."""
    points = embed(coords, metric)
    points = spaced = points[np.unique(originals(points))]
    if lie_along_lines(points, threads):
        spaced = points[spatial_order(points, threads)[:: len(points) // LINE_SITES + 1]]
    few = spaced[:: len(spaced) // 5000 + 1]
    fourth = core.NearestSites(spaced).nearest(few, min(5, len(spaced)), threads)[1][:, -1]
    reach = np.quantile(fourth, 0.9)
    some = embed(nodes[np.random.default_rng(0).permutation(len(nodes))[:20_000]], metric)
    share = np.mean(core.NearestSites(points).nearest(some, 1, threads)[1] > reach)
    if share > MUCH:
        limit = float(f"{float(from_chord(reach, metric)):.2g}")
        warn(
            f"{share:.0%} of the grid is far from any sample, so the map there is extrapolated; "
            f"blank it with --max-distance {limit:.10g} or --mask FILE",
            DataWarning,
        )
