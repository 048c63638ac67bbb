"""Dask collections are checked here for rows that really pair up.

A shuffle or a merge gives its rows in another order each time it is computed. So the rows of two
collections correspond only if one computation gives both, or if their labels prove it.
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
    if is_lazy_frame(data):
        names = {step._name for step in data.expr.lower_completely().walk()}
    else:
        keys = graph = data.__dask_graph__()
        if isinstance(graph, require("dask.highlevelgraph", "dask").HighLevelGraph):
            origins = (name for name, others in graph.dependencies.items() if not others)
            keys = [key for name in origins for key in graph.layers[name]]
        names = {str(key[0] if isinstance(key, tuple) else key) for key in keys}
    return frozenset(filter(_REORDERING.search, names))


@dataclass(frozen=True, repr=False, eq=False)
class Partitions:
    """The delayed parts of several inputs, cut so that they hold the same rows."""

    parts: list[list[Any]]  # by input, and then by partition
    shuffled: bool  # then each computation may give the rows in another order
    proven: bool  # else the row labels of each partition must show that they pair up

    @classmethod
    def of(cls, *inputs: Data) -> "Partitions":
        if any(row_labels(data) is not None for data in inputs if not is_lazy_frame(data)):
            raise TypeError(
                "labelled data in memory cannot be paired with the rows of a Dask collection; "
                f"{ONE_FRAME}, or pass .to_numpy() to pair the rows by position"
            )
        framed = all(map(is_lazy_frame, inputs))
        collections = inputs if framed else _chunked(inputs)
        histories = set(map(_shuffles, collections))
        if len(histories) > 1 and not framed:
            raise ValueError(_unproven())
        # Optimising would give each selection of columns a shuffle of its own.
        optimise = not (framed and any(histories))
        parts = [list(np.ravel(data.to_delayed(optimize_graph=optimise))) for data in collections]
        if len({len(each) for each in parts}) > 1:
            counts = " and ".join(str(len(each)) for each in parts)
            raise ValueError(f"the Dask inputs have {counts} partitions; {ONE_FRAME}")
        return cls(parts, shuffled=any(histories), proven=len(histories) == 1)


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
        for same_rows in zip(*parts, strict=True):
            check_labels_prove(*same_rows)
    joined = map(require("pandas", "dask").concat, parts)
    return [next(joined) if is_lazy_frame(data) else data for data in inputs]
