"""These helpers supply the axes that a caller leaves out, and escape the text of labels."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from spbss_ext._base.checks import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panels = NDArray[Any]  # of axes


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (6, 4)) -> "Axes":
    """Return the caller's axes, or else those of a new figure of this size in inches."""
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def panels(figure: "Figure", count: int, columns: int = 3) -> Panels:
    """Fill a figure with `count` axes, and size it for them."""
    columns = 2 if count == 4 else min(columns, count)
    rows = -(-count // columns)
    figure.set_size_inches(4 * columns, 3.4 * rows)
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])


def panels_or_new(axes: Panels | None, count: int) -> Panels:
    """Return the first `count` of the caller's axes as a flat array, or else a new figure's."""
    if axes is None:
        return panels(require("matplotlib.pyplot", "plot").figure(layout="constrained"), count)
    if np.size(axes) < count:
        raise ValueError(f"axes holds {np.size(axes)} axes, but {count} are needed")
    return np.ravel(axes)[:count]


def literal(text: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")
