"""The check that new rows are of the kind that a fit was made with.

A variable in the wrong unit, or two columns that were swapped, move nearly every row of a batch far
from the fitted ones. New ground and single anomalies do not, so the batch is judged by its median.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ._base.backend import core
from ._base.types import Array, Integers
from ._base.warnings import DataWarning, warn
from ._summary import variable_std

if TYPE_CHECKING:
    from ._result import SBSSResult

MIN_ROWS, SAMPLE_ROWS = 3, 64
FAR = 6  # standard deviations


@dataclass(frozen=True)
class BatchCheck:
    """Each variable's distance from the value that a fit expects, in standard deviations.

    Each variable is judged alone, and given the other variables of its row. The second is far
    keener, but a fit that leaves components out sees only what reaches its sources.
    """

    of_sources: Array  # (r, p): takes a row of sources to the distances given the others
    of_values: Array  # (p,): takes a centred row of values to the distances alone
    reduced: bool

    @classmethod
    def of(cls, fit: "SBSSResult") -> "BatchCheck | None":
        """Use only what every release stored. Return None if the sources' scale is not known."""
        covariance = fit._covariance if fit.center else None  # else it must be about 0
        if covariance is None and fit.whitening is None:
            covariance = np.eye(len(fit.unmixing))
        elif covariance is None and isinstance(fit.sources, np.ndarray):
            rows = fit.sources.reshape(-1, len(fit.unmixing))
            rows = rows[:: len(rows) // SAMPLE_ROWS**2 + 1]
            rows = rows[~np.isnan(rows[:, 0])]
            covariance = rows.T @ rows / len(rows)
        if covariance is None or not np.isfinite(covariance).all():
            return None
        scores = np.linalg.pinv(covariance, 1e-10, hermitian=True) @ fit.unmixing
        lengths = np.sqrt(np.maximum(np.einsum("sj,sj->j", fit.unmixing, scores), 0))
        spread = np.nan_to_num(variable_std(fit.mixing, covariance, fit._spread))
        return cls(scores * _reciprocal(lengths), _reciprocal(spread), fit._is_reduced)

    def warn_if_far(self, fit: "SBSSResult", values: Array, sources: Array) -> None:
        """Judge some rows by their values, on the scale of the fit, and their sources."""
        rows: slice | Integers = slice(None, None, len(sources) // SAMPLE_ROWS + 1)
        given = sources[rows].dot(self.of_sources)
        if _all_near(given) and not self.reduced:
            return
        if math.isnan(core.extremes(given)[0]):
            complete = np.flatnonzero(~np.isnan(sources[:, 0]))
            rows = complete[:: len(complete) // SAMPLE_ROWS + 1]
            given = sources[rows].dot(self.of_sources)
        if len(given) < MIN_ROWS or not (self.reduced or _may_be_far(given)):
            return
        alone = (values[rows] - fit.mean) * self.of_values
        for each in filter(_may_be_far, (alone, given)):
            distances = np.nan_to_num(each)  # of bands that the fit left out
            if (first := _farthest(distances)) is not None:
                # A second variable is named if it stays far once the first is put right.
                links = np.eye(1, len(fit.mean), first)[0]
                links = links if each is alone else fit.unmixing[:, first] @ self.of_sources
                second = _farthest(distances - np.outer(distances[:, first], links / links[first]))
                size = float(np.median(np.abs(distances[:, first])))
                return _warn(fit.variable_names, first, second, size)


def _all_near(distances: Array) -> bool:
    """Settle most batches at a cost that a small one does not notice."""
    low, high = core.extremes(distances)
    return low >= -FAR and high <= FAR


def _may_be_far(distances: Array) -> bool:
    """A far median takes a far cell in half the rows, which a count as a rule disproves."""
    return not _all_near(distances) and bool(
        2 * np.count_nonzero(np.abs(distances) > FAR) >= len(distances)
    )


def _farthest(distances: Array) -> int | None:
    """Return the variable whose median distance is the greatest, if that is far."""
    medians = np.median(np.abs(distances), axis=0)
    return int(medians.argmax()) if medians.max() > FAR else None


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, np.inf)


def _warn(names: list[str], first: int, second: int | None, distance: float) -> None:
    also = "" if second is None else f", and next to it {names[second]!r}"
    warn(
        "most rows of X lie far beyond those that the fit was made with, so their components may "
        f"mean nothing. The likeliest cause is column {names[first]!r}, typically {distance:.2g} "
        f"standard deviations off{also}; check the units and the order of the columns",
        DataWarning,
    )
