"""What a fit holds, and the accessors through which the toolkit reads it.

The names of the attributes are part of the stored formats. The private ones are missing from older
models in various ways, so the toolkit calls the functions below and never reads them directly.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from .._base.checks import listing
from .._base.pickling import PlainParts
from .._base.types import Array, Integers, Mask, Refine, RowLabels
from .._base.warnings import SBSSWarning, warn
from .._input.coords import Space
from .._input.options import RECORDED, Options
from .._kernels import Kernel
from .._sample import component_names
from .._transforms import IDENTITY, Composition, Marginal, Transform, stored_marginal
from .shares import correlations, regression, variable_std

Fit = TypeVar("Fit", bound="FitAttributes")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FitAttributes(PlainParts):
    """The data of an `SBSSResult`, which describes the public attributes and adds the methods."""

    unmixing: Array
    mixing: Array
    sources: Any
    mean: Array
    diagonalized: Array
    kernels: tuple[Kernel, ...]
    pair_counts: Integers
    n_sweeps: int
    converged: bool
    n_samples: int
    method: str = "jd_sbss"
    scatter: str = "covariance"
    whitening: Kernel | None = None
    refined: Refine = False
    outliers: Mask | None = None
    center: bool = True
    metric: str = "euclidean"
    columns: tuple[str, ...] | None = None
    index: RowLabels = None
    composition: Composition | None = None
    crs: str | None = None
    agreement: Array | None = None
    warnings: tuple[SBSSWarning, ...] = ()
    # The coordinates that later calls are checked against. Format version 1 does not store these.
    _coord_names: tuple[str, ...] | None = None
    _dimensions: int | None = None
    _split_by: tuple[str, ...] | None = None
    _largest_part: int | None = None

    # How the fit was made, as far as the public attributes do not say.
    _pca: int | None = None
    _marginals: Marginal | None = None  # the transform, unless that is a `composition`
    _options: dict[str, Any] | None = None  # see `Options.recorded`

    # What is known of the components.
    _loadings: Array | None = None
    _covariance: Array | None = None  # of the sources, without the outliers
    _spread: Array | None = None  # the variables' standard deviations, if the fit is reduced
    _alike: Mask | None = None  # above the diagonal, the pairs that refinement cannot separate
    _artefacts: tuple[str, ...] | None = None  # the one that each component follows, or ""
    _described: Array | None = None  # the `unmixing` whose rows the arrays above describe

    _PARTS: ClassVar[dict[str, Any]] = {"composition": Composition, "_marginals": stored_marginal}

    def __post_init__(self) -> None:
        """Let the private arrays follow where `dataclasses.replace` moved the components."""
        if self._described is not None and self._described is not self.unmixing:
            vars(self).update(_rearranged(self, self._described))
        vars(self)["_described"] = self.unmixing

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_described", "_batch_check")
        return {key: value for key, value in super().__getstate__().items() if key not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_described": state["unmixing"]})

    @property
    def loadings(self) -> Array:
        """The (p, r) correlations of the variables, after any transform, with the components.

        They are over all rows that have sources, outliers too, and are 0 for a constant variable.
        """
        return _rebuilt_loadings(self) if self._loadings is None else self._loadings

    @property
    def diagonals(self) -> Array:
        """The (k, r) diagonals of `diagonalized`."""
        return self.diagonalized.diagonal(axis1=1, axis2=2).copy()

    @property
    def pseudo_eigenvalues(self) -> Array:
        """How spatial each component is, as its squared `diagonals` summed over the kernels."""
        return np.sum(self.diagonals**2, axis=0)

    def __repr__(self) -> str:
        r, p = self.unmixing.shape
        return (
            f"SBSSResult({self.method}: {r} components of {p} variables at {self.n_samples} "
            f"locations, kernels=[{listing(self.kernels, 6)}], converged={self.converged})"
        )

    @property
    def component_names(self) -> list[str]:
        """The names ``"IC1"``, ``"IC2"`` and so on."""
        return component_names(len(self.unmixing))

    @property
    def variable_names(self) -> list[str]:
        """The `columns`, or else ``"x0"``, ``"x1"`` and so on."""
        return list(self.columns or (f"x{j}" for j in range(len(self.mean))))


def _rearranged(fit: FitAttributes, before: Array) -> dict[str, Any]:
    """Return the private arrays for a fit whose `unmixing` is made of rows of an earlier one.

    The result is empty if it was changed in any other way.
    """
    pairs = ((j, sign) for j in range(len(before)) for sign in (1.0, -1.0))
    known = {(sign * before[j] + 0.0).tobytes(): (j, sign) for j, sign in pairs}
    found = [known.get((row + 0.0).tobytes()) for row in np.asarray(fit.unmixing, np.float64)]
    if not found or None in found:
        return {}
    order, signs = map(np.array, zip(*filter(None, found), strict=True))
    moved: dict[str, Any] = {}
    square = np.ix_(order, order)
    if fit._loadings is not None:
        moved["_loadings"] = fit._loadings.take(order, 1) * signs
    if fit._covariance is not None:
        moved["_covariance"] = fit._covariance[square] * np.outer(signs, signs)
    if fit._artefacts is not None:
        moved["_artefacts"] = tuple(fit._artefacts[j] for j in order)
    if fit._alike is not None:
        moved["_alike"] = np.triu((fit._alike | fit._alike.T)[square], 1)
    return moved


def transform_of(fit: FitAttributes) -> Transform:
    """Return the map from the user's values to the scale of the fit, which may be the identity."""
    return fit.composition or fit._marginals or IDENTITY


def options_of(fit: FitAttributes) -> Options:
    """Return the options that a fit was made with, except `n_components` and `nan_policy`."""
    recorded = fit._options or {}
    shown = Options(
        kernels=fit.kernels,
        scatter=fit.scatter,
        whitening=fit.whitening,
        refine=fit.refined,
        pca=fit._pca,
        center=fit.center,
        metric=fit.metric,
        transform=transform_of(fit).name,
        own={name: value for name, value in recorded.items() if name not in RECORDED},
    )
    return replace(shown, **{name: recorded[name] for name in RECORDED if name in recorded})


def is_reduced(fit: FitAttributes) -> bool:
    """Say whether the sources leave some of the variables' variation out."""
    return fit._spread is not None


def has_factors(fit: FitAttributes) -> bool:
    """Say whether the components are factors, which correlate and come by their shares."""
    return fit.method == "factor_sbss"


def source_covariance(fit: FitAttributes) -> Array | None:
    """Return the covariance matrix of the sources, or None if an old model does not store it."""
    return fit._covariance


def parts_of(fit: FitAttributes) -> tuple[tuple[str, ...] | None, int | None]:
    """Return which of "groups" and "time" divided the rows, and the most rows in one part.

    The first is None for a model of format version 1, which does not know.
    """
    return fit._split_by, fit._largest_part


def space_of(fit: FitAttributes) -> Space | None:
    """Return the space of the coordinates, or None for a model of format version 1."""
    if fit._dimensions is None:
        return None
    return Space(fit.metric, fit._dimensions, fit._coord_names, fit.crs)


def stored_sources(fit: FitAttributes) -> Array:
    """Return the sources as an (n, r) matrix."""
    if fit.sources is None:
        raise ValueError("the fit was saved without its sources; fit again, or save them")
    return np.asarray(fit.sources).reshape(-1, len(fit.unmixing))


def mixing_of(fit: FitAttributes, kept: Integers) -> Array:
    """Return the mixing matrix for some components. Factors correlate, so they need regression."""
    if has_factors(fit) and fit._covariance is not None:
        return regression(fit.mixing, fit._covariance, kept)
    return fit.mixing[:, kept]


def loadings_under(fit: FitAttributes, covariance: Array) -> Array:
    """Return the loadings that the mixing gives, if the sources have this covariance matrix."""
    std = variable_std(fit.mixing, covariance, fit._spread)
    return correlations(fit.mixing @ covariance, std, np.sqrt(covariance.diagonal()))


def rebuilt_covariance(fit: FitAttributes) -> Array | None:
    """Work out the sources' covariance if possible. Formats before version 6 do not store it."""
    r = len(fit.unmixing)
    if fit.method == "jd_sbss" and fit.center and not (fit.refined or fit.whitening):
        return np.eye(r)
    if fit.sources is None:
        return None
    sources = np.asarray(fit.sources).reshape(-1, r)
    return np.atleast_2d(np.cov(sources[~np.isnan(sources[:, 0])].T, bias=True))


def _rebuilt_loadings(fit: FitAttributes) -> Array:
    """Work out the loadings of an old model. Formats before version 4 do not store them."""
    if (covariance := rebuilt_covariance(fit)) is None:
        warn(
            "this model was saved with neither loadings nor sources, so its loadings are only "
            "approximate; fit again for exact ones"
        )
        covariance = np.eye(len(fit.unmixing))
    return loadings_under(fit, covariance)


def with_loadings(fit: Fit, loadings: Array, covariance: Array | None = None) -> Fit:
    """Return the fit with other loadings and, if it is given, another covariance of the sources."""
    covariance = fit._covariance if covariance is None else covariance
    return replace(fit, _loadings=loadings, _covariance=covariance)
