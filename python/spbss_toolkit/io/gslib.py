"""GSLIB (Geo-EAS) files: a title, the number of columns, their names, and then the rows.

In a grid file the number of columns is followed by nx, ny and nz, and perhaps by the first
cell's centre and the cell sizes. Its rows have x fastest, and no coordinates.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.checks import listing, whole_number
from spbss_ext._input.coords import EAST, NORTH, direction

from . import cells as cells
from .request import Found


@dataclass(frozen=True)
class Gslib:
    names: list[str]
    length: int  # of the header, in lines
    grid: list[float]  # what follows the number of columns

    @classmethod
    def of(cls, lines: list[str]) -> "Gslib | None":
        words = lines[1].split() if len(lines) >= 4 else []
        if not (
            words and re.fullmatch(r"[0-9]{1,6}", words[0]) and all(map(cells.is_number, words))
        ):
            return None
        count = int(words[0])
        names = [cells.tidy(line) for line in lines[2 : 2 + count]]
        first = next((line.split() for line in lines[2 + count :] if line.strip()), [])
        if len(first) != count or all(cells.is_number(name.partition(" ")[0]) for name in names):
            return None
        return cls(names, 2 + count, [cells.to_number(word, ".") for word in words[1:]])

    def placed(self, found: Found, given: Sequence[int] | None) -> Found:
        """Give the rows of a grid their coordinates."""
        frame = found.frame
        own = [int(size) for size in self.grid[:3] if size.is_integer() and size > 0]
        has_sizes = len(own) == len(self.grid[:3]) >= 2
        if {EAST, NORTH} <= set(map(direction, self.names)) and given is None:
            return found
        if given is not None:
            if len(given) not in (2, 3):
                raise ValueError(f"grid_shape= takes two or three sizes, not {list(given)}")
            sizes = [whole_number("each size in grid_shape", size, 1) for size in given]
        elif has_sizes and math.prod(own) > 1:
            sizes = own
        else:
            return found
        sizes = sizes[:2] if sizes[2:] == [1] else sizes
        if (n := math.prod(sizes)) != len(frame):
            several = "; keep one realisation" * (len(frame) % n == 0)
            raise ValueError(
                f"a grid of {' x '.join(map(str, sizes))} has {n} cells, but there are "
                f"{len(frame)} rows{several}"
            )
        axes = list("xyz"[: len(sizes)])
        if taken := [name for name in axes if name in frame]:
            raise ValueError(f"it has the columns {listing(taken)} already; leave out grid_shape=")
        geometry = self.grid[3:9] if len(self.grid) >= 9 else [0, 0, 0, 1, 1, 1]
        for j, cell in enumerate(np.unravel_index(np.arange(n), sizes, order="F")):
            frame.insert(j, axes[j], geometry[j] + geometry[3 + j] * cell)
        return replace(found, coords=axes)
