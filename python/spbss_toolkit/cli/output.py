"""Output tables: identifiers and coordinates, and then results."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from spbss_ext._base.checks import require
from spbss_ext._input.tables import Table

if TYPE_CHECKING:
    from pandas import DataFrame


def coordinate_frame(places: Table, taken: Sequence[str]) -> "DataFrame":
    """Return coordinates for output, under headings other than those `taken`."""
    names = [f"point_{name}" if name in taken else name for name in places.columns or ()]
    return require("pandas", "cli").DataFrame(places.values, places.index, names)


def apart_from(labels: "DataFrame", names: Sequence[str]) -> "DataFrame":
    """Rename the identifiers and coordinates that have the name of a result."""
    taken = set(names)
    frame = require("pandas", "cli").DataFrame(labels)
    return frame.rename(columns=lambda name: f"{name}_input" if name in taken else name)


def with_results(labels: "DataFrame", names: Sequence[str], values: NDArray[Any]) -> "DataFrame":
    """Append result columns to identifiers and coordinates."""
    pd = require("pandas", "cli")
    return pd.concat([apart_from(labels, names), pd.DataFrame(values, labels.index, names)], axis=1)
