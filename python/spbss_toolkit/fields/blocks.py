"""Compact parts of a set of sites."""

import numpy as np

from spbss_ext._base.types import Array, Integers


def compact_parts(sites: Array, count: int) -> Integers:
    """Number `count` parts with equally many sites, by cutting across the longest side."""
    n = len(sites)
    labels, pending = np.empty(n, np.int64), [(np.arange(n), 0, count)]
    while pending:
        rows, first, parts = pending.pop()
        if parts == 1:
            labels[rows] = first
            continue
        points, half = sites[rows], parts // 2
        rows = rows[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
        cut = len(rows) * half // parts
        pending += [(rows[:cut], first, half), (rows[cut:], first + half, parts - half)]
    return labels
