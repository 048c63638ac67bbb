"""Ordinary kriging with models that the user gives."""

import numpy as np

from spbss_ext._base.pickling import public
from spbss_ext._base.types import Array, Data, Metric, NanPolicy
from spbss_ext._input.checked import CheckedInput, GapPolicy
from spbss_ext._input.options import Options
from spbss_ext._input.tables import is_vector
from spbss_ext._points.survey import Survey

from ..types import N_NEIGHBORS, Search
from .kriging import KrigingOptions, KrigingSites
from .matern import Matern, as_models, by_headings, check_dimensions
from .neighbors import Neighborhood


@public()
def ordinary_kriging(
    coords: Data,
    values: Data,
    at: Data,
    model: Matern,
    *,
    n_neighbors: int = N_NEIGHBORS,
    search: Search = "nearest",
    noise: bool = True,
    max_distance: float | None = None,
    metric: Metric = "euclidean",
    nan_policy: NanPolicy = "raise",
    n_threads: int | None = None,
    progress: bool = False,
) -> tuple[Array, Array]:
    """Predict a field whose model you know, and whose mean is an unknown constant.

    Args:
        coords, metric, nan_policy, n_threads, progress: as for `jd_sbss`.
        values: (n,), or (n, p) for columns that are kriged apart.
        at, n_neighbors, noise, max_distance: as for `FieldModel.predict`.
        model: a `Matern`, or a list with one for each column.
        search: ``"nearest"``, or ``"spread"`` to reach past the nearest drillhole or cluster.

    Returns:
        The predictions and the variances of their errors, each (m,) or (m, p). At a sampled site
        they are the sample and 0, unless `noise` is False.

    Example:
        >>> mean, variance = sb.ordinary_kriging([0, 2], [10, 20], [1, 2], sb.Matern(0.5, 3))
        >>> mean.round(9).tolist(), variance.round(2).tolist()
        ([15.0, 20.0], [0.32, 0.0])
    """
    gaps = GapPolicy.of(nan_policy)
    given = CheckedInput.of(coords, values, metric=metric, gaps=gaps, name="values")
    survey = Survey.from_input(given, Options(n_threads=n_threads, progress=progress))
    models, p = as_models(model, "model"), survey.values.shape[1]
    if len(models) not in (1, p):
        raise ValueError(f"model lists {len(models)} models, but values has {p} columns")
    models *= p // len(models)
    check_dimensions(models, survey.layout.space.dimensions, metric)
    models = by_headings(models, survey.layout.space.names)
    samples = KrigingSites(survey)
    targets = samples.locate(at, min(column_model.range for column_model in models))
    neighborhood = Neighborhood.of(n_neighbors, search, len(samples.points))
    near = samples.within(targets, max_distance)
    mean, variance = np.full((2, len(targets), p), np.nan)
    if near.any():
        with survey.runtime.stage("kriging") as show:
            options = KrigingOptions(neighborhood, noise, show)
            kriged, errors = samples.krige(
                samples.values[..., None], models, targets[near], options
            )
        mean[near], variance[near] = kriged[..., 0], errors.own
        samples.warn_of_conflicts(models, kriged[..., 0])
    return (mean[:, 0], variance[:, 0]) if is_vector(values) else (mean, variance)
