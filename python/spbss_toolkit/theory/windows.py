"""The theory for fitted models on data of any size, from spatial windows."""

from collections.abc import Sequence

import numpy as np

from spbss_ext._base.types import Array, Integers
from spbss_ext._base.warnings import warn
from spbss_ext._kernels import Kernel, reach
from spbss_ext._sites import Sites
from spbss_ext._survey import Survey

from ..fields.matern import Matern, unit_variance
from .traces import MAX_ENTRIES, kernel_matrices, traces

WORK = 4e8  # bounds (sources x matrices x sites)^2 / 100, the cost of the traces
WHOLE_LIMIT, WINDOW_LIMITS, N_WINDOWS = 4000, (600, 2000), 4


def check_window_entries(p: int, n: int) -> None:
    """Refuse more sources than even the smallest window could hold."""
    if p * min(n, 2 * WINDOW_LIMITS[0]) ** 2 > MAX_ENTRIES:
        most = MAX_ENTRIES // min(n, 2 * WINDOW_LIMITS[0]) ** 2
        raise ValueError(f"the theory takes at most {most} sources at these sites, not {p}")


def _windows(sites: Sites, width: int) -> list[Integers]:
    """Return all rows if that is affordable, else the nearest rows to evenly spread sites."""
    n, affordable = len(sites.points), 10 * WORK**0.5 / width
    if n <= min(WHOLE_LIMIT, max(affordable, 2 * WINDOW_LIMITS[0])):
        return [np.arange(n)]
    size = int(np.clip(affordable / N_WINDOWS**0.5, *WINDOW_LIMITS))
    windows = []
    for centre in sites.search()[0].order()[n // (2 * N_WINDOWS) :: n // N_WINDOWS + 1]:
        squared = np.sum((sites.points - sites.points[centre]) ** 2, axis=1)
        if sites.groups is not None:
            squared[sites.groups != sites.groups[centre]] = np.inf
        windows.append(np.sort(np.argpartition(squared, size)[:size]))
    return windows


def windowed_traces(
    survey: Survey, models: Sequence[Matern], kernels: Sequence[Kernel], scatter: str = "covariance"
) -> tuple[Array, Array]:
    """Return `traces`, which are means over sites, averaged over windows."""
    sites, parts, radii = survey.layout, [], []
    for rows in _windows(sites, len(models) * (len(kernels) + 1)):
        window, local = sites.take(rows), survey.restrict(kernels, rows)
        parts.append(traces(window, models, kernel_matrices(window, local, scatter)))
        radii.append(window.extent / (2 * np.sqrt(sites.space.dimensions)))
    if len(parts) > 1:
        radius = float(np.median(radii))
        lasting = [s for s, model in enumerate(models) if unit_variance(model)(radius) > 0.25]
        if lasting or max(map(reach, kernels), default=0) > 2 * radius:
            what = f"source {lasting[0]} is correlated" if lasting else "a kernel reaches"
            warn(
                f"{what} beyond the windows of radius {radius:.3g} that stand in for all "
                f"{len(sites.points)} locations, so the errors that involve it are rough and "
                "may be too small"
            )
    return np.mean([part[0] for part in parts], 0), np.mean([part[1] for part in parts], 0)
