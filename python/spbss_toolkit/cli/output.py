"""This module lays out the commands' results, and writes the maps of spbss predict.

An output table has the identifiers and coordinates first, and then the results.
"""

import itertools
import math
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from spbss_ext._base.checks import probability, require, whole_number
from spbss_ext._base.types import Array, Mask
from spbss_ext._input.coords import Space
from spbss_ext._input.tables import with_nan_rows

from ..io.cells import find_column
from ..io.formats import is_geotiff
from ..io.geotiff import GeoTiff
from ..io.location import Location
from ..io.table_files import write_parts
from ..prediction.distribution import Prediction
from .targets import Targets

if TYPE_CHECKING:
    from pandas import DataFrame


PART_ENTRIES = 2**22


def rename_clashes(labels: "DataFrame", names: Sequence[str]) -> "DataFrame":
    """Rename the identifiers and coordinates that have the name of a result."""
    taken = set(names)
    frame = require("pandas", "cli").DataFrame(labels)
    return frame.rename(columns=lambda name: f"{name}_input" if name in taken else name)


def with_results(labels: "DataFrame", names: Sequence[str], values: NDArray[Any]) -> "DataFrame":
    """Append result columns to identifiers and coordinates."""
    pd = require("pandas", "cli")
    return pd.concat(
        [rename_clashes(labels, names), pd.DataFrame(values, labels.index, names)], axis=1
    )


@dataclass(frozen=True)
class MapLayers:
    """This class lists the maps that spbss predict was asked for. Each is a column or a band.

    Their values come a few at a time, so that many realisations take no more memory than one.
    """

    variables: Sequence[str]
    errors: bool
    quantiles: list[float]
    thresholds: list[tuple[str, float]]
    realizations: int

    @classmethod
    def of(cls, args: Namespace, variables: Sequence[str]) -> "MapLayers":
        probabilities = (probability("each of --quantiles", q) for q in args.quantiles or ())
        limits = (_threshold(text, variables) for text in args.exceed or ())
        count = args.realizations
        count = 0 if count is None else whole_number("--realizations", count, 1, 10**6)
        return cls(
            variables,
            not args.idw,
            [*dict.fromkeys(probabilities)],
            [*dict.fromkeys(limits)],
            count,
        )

    @property
    def names(self) -> list[str]:
        """The headings of the maps, in the order of `values`."""
        suffixes = ["", "_std"] if self.errors else [""]
        suffixes += [f"_q{q:.12g}" for q in self.quantiles]
        return [
            *(name + suffix for suffix in suffixes for name in self.variables),
            *(f"{name}_above_{limit:.12g}" for name, limit in self.thresholds),
            *(f"{name}_sim{i + 1}" for i in range(self.realizations) for name in self.variables),
        ]

    def values(self, prediction: Prediction, realizations: Iterable[Array]) -> Iterator[Array]:
        """Yield the maps in blocks, each with a row for every predicted location."""
        yield prediction.mean
        if prediction.std is not None:
            yield prediction.std
        yield from map(prediction.quantile, self.quantiles)
        for name, limit in self.thresholds:
            yield prediction.exceedance({name: limit})[:, [self.variables.index(name)]]
        yield from realizations


def _threshold(text: str, variables: Sequence[str]) -> tuple[str, float]:
    """Return the variable and the threshold that NAME=VALUE in --exceed stands for."""
    name, _, value = text.rpartition("=")
    try:
        limit = float(value)
    except ValueError:
        limit = math.nan
    if not name or not math.isfinite(limit):
        raise ValueError(f"--exceed takes NAME=VALUE, such as {variables[0]}=50, not {text!r}")
    return find_column(name, variables), limit


class TransposingBuffer:
    """This buffer takes blocks of columns, and gives back blocks of rows, by way of a file.

    Maps are computed one after another, but a table is written row by row. The blocks hold float64
    values for the locations `inside`, and lie in the file one after another, each in row-major
    order.
    """

    def __init__(self, file: IO[bytes], inside: Mask, blocks: Iterable[Array]) -> None:
        self.file, self.inside = file, inside
        self.widths = []
        for block in blocks:
            file.write(np.ascontiguousarray(block).data)
            self.widths.append(block.shape[1])

    def parts(self) -> Iterator[Array]:
        """Yield all the columns for successive runs of locations, with NaN for those not inside."""
        n_inside, width, n_read = int(self.inside.sum()), sum(self.widths), 0
        step = max(1, PART_ENTRIES // width)
        firsts = [0, *itertools.accumulate(self.widths)]
        for begin in range(0, len(self.inside), step):
            inside = self.inside[begin : begin + step]
            rows, count = np.full((len(inside), width), np.nan), int(inside.sum())
            for first, end in itertools.pairwise(firsts):
                self.file.seek(8 * (first * n_inside + n_read * (end - first)))
                block = np.frombuffer(self.file.read(8 * count * (end - first)))
                rows[inside, first:end] = block.reshape(count, end - first)
            n_read += count
            yield rows


def write_maps(
    args: Namespace,
    path: Path,
    targets: Targets,
    inside: Mask,
    names: list[str],
    blocks: Iterable[Array],
    space: Space,
) -> None:
    """Write blocks of maps as the bands of a GeoTIFF, or as the columns of a table.

    The blocks have rows only for the targets that are `inside` the mask. The others are left blank.
    """
    if is_geotiff(args.out):
        cubes = (with_nan_rows(block, inside).reshape(*targets.shape, -1) for block in blocks)
        location = Location(targets.placement(args.grid), space.crs)
        GeoTiff(targets.shape, names, location).write_bands(path, cubes)
        return
    labels = rename_clashes(targets.labels, names)
    axes = list(labels.columns[-space.dimensions :])
    # Beside the output there is room, where the system's temporary folder may be memory.
    with tempfile.TemporaryFile(dir=path.parent) as file:
        tables = _tables(labels, names, TransposingBuffer(file, inside, blocks))
        write_parts(tables, path, labels=labels, coords=axes, crs=space.crs)


def _tables(
    labels: "DataFrame", names: list[str], buffer: TransposingBuffer
) -> Iterator["DataFrame"]:
    """Yield the output table in runs of rows, each with its labels."""
    n_written = 0
    for part in buffer.parts():
        yield with_results(labels.iloc[n_written : n_written + len(part)], names, part)
        n_written += len(part)
