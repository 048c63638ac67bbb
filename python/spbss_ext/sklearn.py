"""Spatial blind source separation as a scikit-learn transformer."""

from typing import Any

import numpy as np

from ._base.checks import whole_number
from ._base.extras import require
from ._base.types import Array, Data, Metric, NanPolicy, Scatter
from ._estimators.stationary import jd_sbss
from ._kernels.specs import Kernels

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["SBSS"]


class SBSS(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Transform variables to their leading `n_components` spatial components (all by default).

    The other parameters are those of `spbss_ext.jd_sbss`. Only `fit` needs the locations: pass
    ``coords=`` to it. With metadata routing on, it requests `coords` by default.

    Attributes:
        result_: the `SBSSResult`.
        components_, mixing_, mean_: as in scikit-learn's FastICA, for the kept components.
    """

    __metadata_request__fit = {"coords": True}  # noqa: RUF012

    def __init__(
        self,
        kernels: Kernels = "auto",
        *,
        n_components: int | None = None,
        scatter: Scatter = "covariance",
        whitening: Kernels | None = None,
        refine: bool = False,
        center: bool = True,
        metric: Metric = "euclidean",
        nan_policy: NanPolicy = "raise",
        tol: float = 1e-10,
        max_sweeps: int = 10_000,
        n_threads: int | None = None,
    ) -> None:
        self.kernels, self.n_components, self.scatter = kernels, n_components, scatter
        self.whitening, self.refine, self.center = whitening, refine, center
        self.metric, self.nan_policy, self.n_threads = metric, nan_policy, n_threads
        self.tol, self.max_sweeps = tol, max_sweeps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags

    def _validate(self, X: Data, **options: Any) -> Array:
        floats, finite = [np.float64, np.float32], self.nan_policy != "omit"
        return validate_data(self, X, dtype=floats, ensure_all_finite=finite, **options)

    def fit(
        self, X: Data, y: Any = None, *, coords: Data = None, time: Data = None, groups: Data = None
    ) -> "SBSS":
        """Fit to the rows of X at `coords`. `y` is ignored."""
        values = self._validate(X, ensure_min_samples=2)
        if coords is None:
            raise ValueError(
                "SBSS.fit needs the locations: call fit(X, coords=coords), or in a Pipeline "
                "fit(X, y, sbss__coords=coords)"
            )
        options = self.get_params(deep=False)
        del options["n_components"]
        named = hasattr(self, "feature_names_in_")
        self.result_ = jd_sbss(coords, X if named else values, time=time, groups=groups, **options)
        r = len(self.result_.unmixing)
        if self.n_components is not None:
            r = whole_number("n_components", self.n_components, 1, r)
        self.components_, self.mixing_ = self.result_.unmixing[:r], self.result_.mixing[:, :r]
        self.mean_ = self.result_.mean
        return self

    def transform(self, X: Data) -> Array:
        check_is_fitted(self)
        sources = self.result_.transform(self._validate(X, reset=False), n_threads=self.n_threads)
        return sources[:, : len(self.components_)]

    def inverse_transform(self, X: Data) -> Array:
        check_is_fitted(self)
        sources = check_array(X, ensure_all_finite=False)
        return self.result_.inverse_transform(sources, keep=len(self.components_))

    def get_feature_names_out(self, input_features: Any = None) -> Any:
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
