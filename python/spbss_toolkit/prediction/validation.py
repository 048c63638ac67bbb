"""K-fold cross-validation of a field model, and its scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.pickling import PublicClass
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import Settings, separate
from spbss_ext._survey import Survey
from spbss_ext._transforms import IDENTITY, Marginal

from ..fields.fitting import fit_models
from ..fields.neighbors import Neighborhood
from .back_transform import BackTransform, LeftOut
from .composition import log_ratio_basis
from .latent import LatentFields
from .partial import separate_with_gaps


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(metaclass=PublicClass):
    """Each row of a field model, predicted from the other folds. Printing it gives the scores.

    Attributes:
        errors: (n, p), predicted less observed, and NaN at gaps. For a composition they are in
            centred log-ratios, and else in the user's units.
        std: (n, p), the predicted standard deviation of each error.
        folds: (n,), the number of each row's fold.
        level: the probability of the intervals that `coverage` counts.
        columns: the names of the variables.
    """

    errors: Array
    std: Array
    folds: Integers
    level: float
    columns: tuple[str, ...]
    _inside: Mask | None = None  # if the intervals are not normal

    def _mean(self, cells: Array | Mask) -> Array:
        """Return each column's mean over the cells that were measured."""
        known = ~np.isnan(self.errors)
        counts = known.sum(axis=0)
        return np.sum(cells, axis=0, where=known) / np.where(counts, counts, np.nan)

    @property
    def rmse(self) -> Array:
        """Each variable's root mean squared error."""
        return np.sqrt(self._mean(self.errors**2))

    @property
    def bias(self) -> Array:
        """Each variable's mean error."""
        return self._mean(self.errors)

    @property
    def coverage(self) -> Array:
        """Each variable's share of samples within their central interval of the given `level`."""
        from scipy.special import ndtri

        if self._inside is not None:
            return self._mean(self._inside)
        return self._mean(np.abs(self.errors) <= ndtri((1 + self.level) / 2) * self.std)

    def __repr__(self) -> str:
        width = max(8, *map(len, self.columns))
        rows = zip(self.columns, self.rmse, self.bias, self.coverage, strict=True)
        lines = (f"{name:<{width}} {a:>10.4g} {b:>10.3g} {c:>14.1%}" for name, a, b, c in rows)
        head = f"{'variable':<{width}} {'RMSE':>10} {'bias':>10} {f'{self.level:.0%} coverage':>14}"
        return "\n".join([head, *lines])


def cross_validate(
    whole: LatentFields,
    folds: Integers,
    neighborhood: Neighborhood,
    *,
    level: float,
    refit: bool,
    anisotropy: bool,
    progress: Callable[[float], None],
) -> CrossValidation:
    """Predict each fold from the rows of the others, and compare with what was observed.

    `whole` holds all rows. It has no size, since a composition is judged by its log-ratios.
    """
    fit, left_out = whole.back_transform.fit, whole.back_transform.left_out
    scores = whole.back_transform.mixed(whole.survey.values)
    if left_out:
        scores += left_out.residuals("cross-validation")
    if whole.gaps is not None:
        scores[whole.gaps.cells] = np.nan
    # Only a transform of each variable alone is undone, so log-ratios are scored as they are.
    marginal = isinstance(fit._transform, Marginal)
    transform = fit._transform if marginal else IDENTITY
    whole = replace(whole, back_transform=BackTransform(fit, transform, left_out))
    observed = transform.inverse(scores)
    errors, std = np.empty((2, *scores.shape))
    inside = np.empty(scores.shape, bool)
    for fold in range(count := folds.max() + 1):
        held = folds == fold
        training = whole.take(np.flatnonzero(~held))
        if training.gaps is not None and (lost := training.gaps.cells.all(axis=0)).any():
            raise ValueError(
                f"one fold holds every measurement of {fit.variable_names[lost.argmax()]}; use "
                "more folds, or random ones"
            )
        if refit:
            training = _fitted_again(training, fit, scores[~held], anisotropy)
        at = whole.survey.layout.points[held]
        predicted = training.back_transform.empty_prediction(len(at))
        training.krige(predicted, at, np.arange(len(at)), neighborhood)
        truth = observed[held]
        errors[held], std[held] = predicted.mean - truth, predicted.std
        low, high = predicted.quantile([(1 - level) / 2, (1 + level) / 2])
        inside[held] = (low <= truth) & (truth <= high)
        progress((fold + 1) / count)
    names = tuple(fit.variable_names)
    return CrossValidation(errors, std, folds, level, names, inside if marginal else None)


def _fitted_again(
    training: LatentFields, fit: SBSSResult, scores: Array, anisotropy: bool
) -> LatentFields:
    """Separate and model some rows anew, from their variables on the scale of the fit."""
    gaps = None
    if training.gaps is None:
        refitted = _separated_again(fit, training.survey, scores - fit.mean)
        models = fit_models(training.survey.with_values(refitted.sources), anisotropy)
    else:
        rows = training.survey.with_values(scores)
        refitted, models, gaps = separate_with_gaps(rows, fit.kernels, anisotropy=anisotropy)
    left_out = training.back_transform.left_out and LeftOut(refitted, refitted.sources, scores)
    back_transform = BackTransform(refitted, training.back_transform.transform, left_out)
    return LatentFields(training.survey.with_values(refitted.sources), models, back_transform, gaps)


def _separated_again(fit: SBSSResult, rows: Survey, centred: Array) -> SBSSResult:
    """Return new sources for some rows, with their mixing and the variables' mean.

    The estimator is affine equivariant, so separating all the sources anew is a full refit. A
    reduced one must go back to the variables.
    """
    basis: Array | None = fit.mixing
    count = None
    if fit._spread is not None:
        used = np.isfinite(fit.mean)
        basis = log_ratio_basis(fit)
        values = np.ascontiguousarray(centred[:, used] if basis is None else centred @ basis)
        rows, count = rows.with_values(values).reduced(fit._pca), len(fit.unmixing)
    settings = Settings(fit.kernels, fit.scatter, fit.whitening, fit.center, count, fit.refined)
    refitted = separate(rows, settings)
    if basis is not None:
        return replace(
            refitted, mixing=basis @ refitted.mixing, mean=fit.mean + basis @ refitted.mean
        )
    mixing, shift = np.zeros_like(fit.mixing), np.zeros(len(used))
    mixing[used], shift[used] = refitted.mixing, refitted.mean
    return replace(refitted, mixing=mixing, mean=fit.mean + shift)
