"""Where spbss predict predicts: at the rows of a file, or on a grid."""

import math
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.checks import listing, number
from spbss_ext._base.types import Placement
from spbss_ext._input.coords import POINT_AXES, Space, as_targets, has_points, matching_headings
from spbss_ext._input.tables import Table

from .output import coordinate_frame
from .reading import fields, read_file
from .tables import Input

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_GRID_VALUES = 2e8


@dataclass(frozen=True)
class Targets:
    places: Table
    labels: "DataFrame"  # the columns that the output keeps, with the coordinates last
    shape: tuple[int, ...] = ()  # of a grid

    @classmethod
    def of_file(cls, args: Namespace, space: Space) -> "Targets":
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
    def of_grid(cls, data: Input, step: float) -> "Targets":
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
        """Say where a level of a grid lies."""
        west, north = self.places.values[0, :2].tolist()
        return step, 0, west - step / 2, 0, -step, north + step / 2
