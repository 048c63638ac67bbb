"""The rows of several Dask collections are paired up here.

Frames are read by one computation, which gives each partition of all of them at once, and their row
labels must then agree. Arrays have no labels, and pair by position.

Neither is enough after a shuffle or a merge, which gives its rows in another order each time that
it is computed, and may number them anew. Inputs that do not share such a step are refused, unless
their labels are distinct enough to prove that they pair up.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.types import Data
from spbss_ext._input.arrays import is_lazy, is_lazy_frame, stored_shape, unwrap
from spbss_ext._input.tables import is_default_index, row_labels

# The tasks after which the rows of a partition come in no fixed order.
_REORDERING = re.compile(r"shuffle|p2p|hash.?join|partd")
ONE_FRAME = "take coords and X from one Dask frame, as frame[['x', 'y']] and frame[columns]"


def count_columns(data: Data) -> int:
    """Return the width of a collection without computing it, or 1 if that is not known."""
    shape = stored_shape(data)
    return shape[1] if len(shape) == 2 and isinstance(shape[1], int) else 1


def _shuffles(data: Data) -> frozenset[str]:
    """Name the reordering steps behind a collection.

    Every operation on an array keeps its rows in a defined order, however it moves them. So of an
    array only the origin counts, which may be a frame: the layers that depend on no other.
    """
    keys = graph = data.__dask_graph__()
    if isinstance(graph, require("dask.highlevelgraph", "dask").HighLevelGraph):
        origins = (name for name, others in graph.dependencies.items() if not others)
        keys = [key for name in origins for key in graph.layers[name]]
    names = {str(key[0] if isinstance(key, tuple) else key) for key in keys}
    return frozenset(filter(_REORDERING.search, names))


@dataclass(frozen=True, repr=False, eq=False)
class Partitions:
    """The delayed parts of several inputs, cut so that they hold the same rows."""

    parts: list[Any]  # each gives a sequence with one partition of every input
    shuffled: bool  # then each computation may give the rows in another order
    proven: bool  # else the row labels of each partition must show that they pair up

    @classmethod
    def of(cls, *inputs: Data) -> "Partitions":
        if any(row_labels(data) is not None for data in inputs if not is_lazy_frame(data)):
            raise TypeError(
                "labelled data in memory cannot be paired with the rows of a Dask collection; "
                f"{ONE_FRAME}, or pass .to_numpy() to pair the rows by position"
            )
        return cls._of_frames(inputs) if all(map(is_lazy_frame, inputs)) else cls._of_arrays(inputs)

    @classmethod
    def _of_frames(cls, frames: Sequence[Data]) -> "Partitions":
        _check_partition_counts(frames)
        joint = require("dask.dataframe", "dask").map_partitions(
            _as_tuple,
            *(frame.clear_divisions() for frame in frames),
            meta=(None, object),
            align_dataframes=False,
            enforce_metadata=False,
        )
        # The frames share all their shuffles if each has as many as they have together.
        counts = {len(_shuffles(data)) for data in (*frames, joint)}
        # Simplifying drops the unused columns, but might give each frame a shuffle of its own.
        # Further optimising would join partitions, and the sources would not line up with them.
        parts = (joint if any(counts) else joint.simplify()).to_delayed(optimize_graph=False)
        return cls(list(parts), shuffled=any(counts), proven=len(counts) == 1)

    @classmethod
    def _of_arrays(cls, inputs: Sequence[Data]) -> "Partitions":
        arrays = _chunked(inputs)
        if len(histories := set(map(_shuffles, arrays))) > 1:
            raise ValueError(_unproven())
        _check_partition_counts(arrays)
        blocks = zip(*(array.to_delayed().ravel() for array in arrays), strict=True)
        return cls(list(map(list, blocks)), shuffled=any(histories), proven=True)


def _check_partition_counts(inputs: Sequence[Data]) -> None:
    counts = [str(data.npartitions) for data in inputs]
    if len(set(counts)) > 1:
        raise ValueError(f"the Dask inputs have {' and '.join(counts)} partitions; {ONE_FRAME}")


def _as_tuple(*partitions: Data) -> tuple[Data, ...]:
    return partitions


def _unproven() -> str:
    return (
        "the inputs come from separate shuffles or merges, so their rows cannot be shown to pair "
        f"up; {ONE_FRAME}, or persist() that frame first"
    )


def _chunked(inputs: Sequence[Data]) -> list[Any]:
    """Return Dask matrices whose rows are cut alike."""
    da = require("dask.array", "dask")
    arrays = [
        d.to_dask_array(lengths=True)
        if is_lazy_frame(d)
        else da.asanyarray(d if is_lazy(d) else unwrap("the input", d))
        for d in inputs
    ]
    arrays = [a[:, None] if a.ndim == 1 else a.rechunk({1: -1}) for a in arrays]
    if np.isnan([a.shape[0] for a in arrays]).any():
        return arrays
    if len({len(a) for a in arrays}) > 1:
        shapes = " and ".join(str(a.shape) for a in arrays)
        raise ValueError(f"the inputs have the shapes {shapes}, but need one row for each location")
    return [a.rechunk({0: arrays[-1].chunks[0]}) for a in arrays]


def check_same_labels(coords: Data, X: Data) -> None:
    """Refuse partitions that were filtered apart: they may be equally long, yet hold other rows."""
    a, b = row_labels(coords), row_labels(X)
    if (
        a is not None
        and b is not None
        and not (a.equals(b) or is_default_index(a) or is_default_index(b))
    ):
        raise ValueError(f"coords and X have different row labels; {ONE_FRAME}")


def check_labels_prove(*parts: Data) -> None:
    """Computed partitions pair up if they have the same distinct labels, other than 0, 1, 2, ..."""
    first, *others = (part.index for part in parts)
    renumbered = (
        len(first) > 1 and first.is_monotonic_increasing and first[0] == 0 and first.name is None
    )
    if renumbered or not first.is_unique or not all(map(first.equals, others)):
        raise ValueError(_unproven())


def compute_together(*inputs: Data) -> list[Data]:
    """Compute the Dask frames among the inputs in one go, and leave the others as they are."""
    frames = [data for data in inputs if is_lazy_frame(data)]
    if len(frames) < 2:
        lazy = [data for data in inputs if hasattr(type(data), "to_delayed")]
        if len(lazy) > 1:
            Partitions.of(*lazy)
        return [data.compute() if is_lazy_frame(data) else data for data in inputs]
    partitions = Partitions.of(*frames)
    (parts,) = require("dask", "dask").compute(partitions.parts)
    if not partitions.proven:
        for same_rows in parts:
            check_labels_prove(*same_rows)
    joined = map(require("pandas", "dask").concat, zip(*parts, strict=True))
    return [next(joined) if is_lazy_frame(data) else data for data in inputs]
