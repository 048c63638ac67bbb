"""The scikit-learn transformer, which users import as `spbss_ext.sklearn.SBSS`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spbss_ext._base.checks import one_of, require, whole_number
from spbss_ext._base.pickling import public
from spbss_ext._base.types import (
    EPS,
    MAX_SWEEPS,
    TOL,
    Array,
    Data,
    Metric,
    NanPolicy,
    Refine,
    Scatter,
    TransformName,
)
from spbss_ext._input.arrays import as_numbers, check_array_like, is_xarray, precision_of
from spbss_ext._input.sparse import is_sparse
from spbss_ext._input.tables import as_table, column_names, find_columns
from spbss_ext._kernels import Kernels
from spbss_ext._steps.diagonalize import EXACT_LIMIT

from .estimators import ESTIMATORS, JD
from .estimators.record import Estimator

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

FLOATS = [np.float64, np.float32]


def _without_hidden_cells(data: Data) -> Data:
    """Prepare input for scikit-learn: masked cells become NaN, and containers are refused."""
    if any(hasattr(type(data), mark) for mark in ("obsm", "open_memmap")):
        check_array_like("X", data)
    rows = data[:1] if isinstance(data, list | tuple) else []
    if (
        is_xarray(data)
        or hasattr(type(data), "dask")
        or any(map(np.ma.isMaskedArray, [data, *rows]))
    ):
        if hasattr(data, "columns") or hasattr(data, "data_vars"):
            return data
        stored = np.float32 if precision_of(data) > EPS else np.float64
        return as_numbers("X", data).astype(stored, copy=False)
    return data


def _is_labelled(data: Data) -> bool:
    return is_xarray(data) or column_names(data) is not None


def _columns(X: Data, positions: list[int]) -> Data:
    """Pick columns. Those of a frame keep their names, and each its own precision."""
    if (names := column_names(X)) is None:
        return X[:, positions]
    if len(set(names)) == len(names):
        return as_table("X", X, [names[j] for j in positions])
    return as_table("X", X).pick(positions)


class SBSS(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Transform variables to their leading spatial components.

    Only `fit` needs the locations. Name their columns in X with `coord_columns`, or else pass
    ``coords=`` to it, which in a pipeline is ``sbss__coords=``. With metadata routing on, it
    requests `coords` and `time` by default, and leaves `groups` to the splitter;
    ``set_fit_request(groups=True)`` takes those too.

    With `coord_columns` it passes scikit-learn's estimator checks. None is excused.

    Args:
        n_components: how many to keep; by default all.
        method: ``"jd"`` for `spbss_ext.jd_sbss`, ``"factor"`` for `spbss_ext.factor_sbss` or
            ``"robust"`` for `spbss_ext.robust_sbss`. An option that the function does not have
            must keep its default.
        kernels, pca, scatter, whitening, refine, center: as for `spbss_ext.jd_sbss`.
        metric, nan_policy, tol, max_sweeps, n_threads: likewise.
        coord_columns: the names or numbers of the columns of X that are coordinates, and no
            variables. `transform` takes the same columns, and `inverse_transform` omits them.
        data_transform: the ``transform`` of `spbss_ext.jd_sbss`.
        keep_sources: whether `result_` keeps what it has for each row of the training set: the
            sources, the row labels and the outliers. Without them a pickle is small.

    Attributes:
        result_: the `~spbss_ext.SBSSResult`. With ``method="jd"`` and up to 64 variables, it
            holds all the components.
        components_: its `unmixing`, for the kept components.
        mixing_: its `mixing`, likewise.
        mean_: its `mean`.

    Example:
        >>> from sklearn.linear_model import LinearRegression
        >>> from sklearn.pipeline import make_pipeline
        >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
        >>> fields, mixing = [sb.Matern(2, 1), sb.Matern(0.25, 1)], [[1, 2], [3, 1]]
        >>> X = sb.simulate(coords, fields, mixing=mixing, random_state=0)
        >>> pipeline = make_pipeline(sb.sklearn.SBSS(n_components=1), LinearRegression())
        >>> pipeline.fit(X, X[:, 0], sbss__coords=coords).predict(X[:3]).shape
        (3,)
    """

    __metadata_request__fit = {"coords": True, "time": True, "groups": False}  # noqa: RUF012

    # Pickles of earlier releases lack these.
    coord_columns: Sequence[int | str] | None = None
    data_transform: TransformName = None
    keep_sources: bool = True
    method: str = "jd"
    _variables: list[int] | None = None  # the columns of X that are not coordinates, if any are

    def __init__(
        self,
        kernels: Kernels = "auto",
        *,
        n_components: int | None = None,
        pca: int | None = None,
        scatter: Scatter = "covariance",
        whitening: Kernels | None = None,
        refine: Refine = False,
        center: bool = True,
        metric: Metric = "euclidean",
        nan_policy: NanPolicy = "raise",
        tol: float = TOL,
        max_sweeps: int = MAX_SWEEPS,
        n_threads: int | None = None,
        coord_columns: Sequence[int | str] | None = None,
        data_transform: TransformName = None,
        keep_sources: bool = True,
        method: str = "jd",
    ) -> None:
        self.kernels = kernels
        self.n_components = n_components
        self.pca = pca
        self.scatter = scatter
        self.whitening = whitening
        self.refine = refine
        self.center = center
        self.metric = metric
        self.nan_policy = nan_policy
        self.tol = tol
        self.max_sweeps = max_sweeps
        self.n_threads = n_threads
        self.coord_columns = coord_columns
        self.data_transform = data_transform
        self.keep_sources = keep_sources
        self.method = method

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        tags.input_tags.sparse = self.pca is not None
        tags.input_tags.positive_only = self.data_transform in ("log", "ilr")
        return tags

    def _validate(self, X: Data, **options: Any) -> Data:
        """Apply scikit-learn's checks, and return X as the package should get it.

        Those checks strip labels and masks, so input that has any goes on as it is.
        """
        plain = _without_hidden_cells(X)
        finite = self.nan_policy != "omit"
        options["accept_sparse"] = self.pca is not None and "csr"
        values = validate_data(self, plain, dtype=FLOATS, ensure_all_finite=finite, **options)
        return X if _is_labelled(X) else values

    def _estimator_and_options(self) -> tuple[Estimator, dict[str, Any]]:
        """Return the record of `method`, and the keywords for its function."""
        labels = [label for label, each in ESTIMATORS.items() if not each.takes("blocks")]
        one_of("method", self.method, labels)
        estimator = ESTIMATORS[self.method]
        options = self.get_params(deep=False) | {"transform": self.data_transform}
        for name in JD.defaults.keys() & options.keys() - estimator.defaults.keys():
            if not np.array_equal(options[name], JD.defaults[name]):
                raise ValueError(f"method={self.method!r} takes no {name}; leave it out")
        return estimator, {name: value for name, value in options.items() if estimator.takes(name)}

    def _coord_positions(self, X: Data) -> list[int]:
        """Check `coord_columns`, and return where those columns stand."""
        given, count = self.coord_columns, self.n_features_in_
        keys = [given] if np.ndim(given) == 0 else list(given)  # type: ignore[arg-type]
        names, positions = column_names(X) or (), []
        for key in keys:
            if not isinstance(key, str):
                positions.append(
                    whole_number("each of coord_columns", key, -count, count - 1) % count
                )
            elif key in names:
                positions += find_columns("X", names, [key])
            else:
                raise ValueError(f"X has no column named {key!r}; name or number its coord_columns")
        if not 0 < len(set(positions)) == len(positions) < count:
            raise ValueError(
                f"coord_columns={given!r} must name distinct columns and leave a variable, but X "
                f"has {count} feature(s)"
            )
        return positions

    @public("spbss_ext.sklearn")
    def fit(
        self, X: Data, y: Any = None, *, coords: Data = None, time: Data = None, groups: Data = None
    ) -> "SBSS":
        """Find the components.

        Args:
            X: (n, p) measurements.
            y: ignored.
            coords, time, groups: as for `spbss_ext.jd_sbss`. `coords` is needed, unless
                `coord_columns` gives them.

        Returns:
            The transformer itself.
        """
        estimator, options = self._estimator_and_options()
        data = self._validate(X, ensure_min_samples=2)
        if (coords is None) == (self.coord_columns is None):
            raise ValueError(
                "SBSS.fit needs the locations in just one way: set coord_columns, or call "
                "fit(X, coords=coords), which in a Pipeline is fit(X, y, sbss__coords=coords)"
            )
        variables = None
        if coords is None:
            axes = self._coord_positions(data)
            variables = [j for j in range(self.n_features_in_) if j not in axes]
            coords, data = _columns(data, axes), _columns(data, variables)
            coords = coords.toarray() if is_sparse(coords) else coords
        width = self.pca or len(variables or range(self.n_features_in_))
        if estimator is JD and width <= EXACT_LIMIT:  # the full fit then costs no more
            del options["n_components"]
        self.result_ = estimator.function(coords, data, time=time, groups=groups, **options)
        if not self.keep_sources:
            self.result_ = replace(self.result_, sources=None, index=None, outliers=None)
        self._variables = variables
        r = len(self.result_.unmixing)
        if self.n_components is not None:
            r = whole_number("n_components", self.n_components, 1, r)
        self.components_, self.mixing_ = self.result_.unmixing[:r], self.result_.mixing[:, :r]
        self.mean_ = self.result_.mean
        return self

    @public("spbss_ext.sklearn")
    def transform(self, X: Data) -> Array:
        """Unmix rows, wherever they lie.

        Args:
            X: (m, p) values of the variables.

        Returns:
            An (m, n_components) array.
        """
        check_is_fitted(self)
        data = self._validate(X, reset=False, ensure_min_samples=0)
        if column_names(data) == tuple(map(str, range(self.n_features_in_))):
            data = as_numbers("X", data)  # scikit-learn takes such a frame for an array
        if self._variables is not None and not (self.result_.columns and column_names(data)):
            data = _columns(data, self._variables)
        sources = self.result_.transform(data, n_threads=self.n_threads)
        return sources[:, : len(self.components_)]

    @public("spbss_ext.sklearn")
    def inverse_transform(self, X: Data) -> Array:
        """Mix components back into the variables.

        Args:
            X: (m, n_components) values of the components.

        Returns:
            An (m, p) array.
        """
        check_is_fitted(self)
        checked = check_array(_without_hidden_cells(X), ensure_all_finite=False)
        sources = X if _is_labelled(X) else checked
        return self.result_.inverse_transform(sources, keep=len(self.components_))

    @public("spbss_ext.sklearn")
    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Name the components.

        Args:
            input_features: the names of the variables, which are only checked.

        Returns:
            An array of ``"IC1"``, ``"IC2"`` and so on.
        """
        check_is_fitted(self)
        if input_features is not None:
            known = getattr(self, "feature_names_in_", input_features)
            if not np.array_equal(known, input_features):
                raise ValueError("input_features is not equal to feature_names_in_")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    f"input_features should have length equal to {self.n_features_in_}"
                )
        return np.array(self.result_.component_names[: len(self.components_)], dtype=object)
