"""Folds, and the scores of cross-validation."""

from dataclasses import dataclass

import numpy as np

from .._base.checks import one_of, whole_number
from .._base.types import Array, Integers, RandomState
from .._points.sites import Sites


def assign_folds(sites: Sites, count: int, method: str, random_state: RandomState) -> Integers:
    """Deal the rows at random, or cut the domain into compact parts with equally many rows."""
    one_of("method", method, ("random", "spatial"))
    n = len(sites.points)
    count = whole_number("folds", count, 2, n)
    if method == "random":
        return np.random.default_rng(random_state).permutation(n) % count
    folds, pending = np.empty(n, np.int64), [(np.arange(n), 0, count)]
    while pending:
        rows, first, parts = pending.pop()
        if parts == 1:
            folds[rows] = first
            continue
        points, half = sites.points[rows], parts // 2
        rows = rows[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
        cut = len(rows) * half // parts
        pending += [(rows[:cut], first, half), (rows[cut:], first + half, parts - half)]
    return folds


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """Each complete row predicted from the other folds. Scores have an entry for each variable.

    `errors` (predicted less observed) and `std` are (n, p); for compositions they are in centred
    log-ratios.
    """

    errors: Array
    std: Array
    folds: Integers
    level: float
    columns: tuple[str, ...]

    @property
    def rmse(self) -> Array:
        return np.sqrt(np.mean(self.errors**2, axis=0))

    @property
    def bias(self) -> Array:
        return self.errors.mean(axis=0)

    @property
    def coverage(self) -> Array:
        """The share of the rows within their Gaussian prediction interval of the given `level`."""
        from scipy.special import ndtri

        return np.mean(np.abs(self.errors) <= ndtri((1 + self.level) / 2) * self.std, axis=0)

    def __repr__(self) -> str:
        width = max(8, *map(len, self.columns))
        rows = zip(self.columns, self.rmse, self.bias, self.coverage, strict=True)
        lines = (f"{name:<{width}} {a:>10.4g} {b:>10.3g} {c:>14.1%}" for name, a, b, c in rows)
        head = f"{'variable':<{width}} {'RMSE':>10} {'bias':>10} {f'{self.level:.0%} coverage':>14}"
        return "\n".join([head, *lines])
