"""K-fold cross-validation of a field model, and its scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spbss_ext._base.pickling import PublicClass
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._base.warnings import silenced
from spbss_ext._input.tables import Table
from spbss_ext._transforms import IDENTITY, Composition, Marginal
from spbss_ext.compositions import closed_exponentials

from ..fields.neighbors import Neighborhood
from .back_transform import BackTransform, LeftOut
from .covariates import COLLINEAR
from .estimation import Recipe, estimate_fields, separate_again
from .known import Known
from .latent import LatentFields
from .targets import TargetData
from .ties import impute

WITHIN_LINES = (
    "These scores are not between holes or lines: each sample was predicted from its own, so the "
    "errors are too small. Name the lines with groups="
)


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(metaclass=PublicClass):
    """Each row of a field model, predicted from the other folds. Printing it gives the scores.

    It also prints each variable's mean as measured and as predicted, always in the user's units.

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
    _means: tuple[Array, Array] | None = None  # measured and predicted, in the user's units
    _within_lines: bool = False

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
        if self._means is not None:
            head += f" {'mean':>10} {'predicted':>10}"
            pairs = zip(lines, *self._means, strict=True)
            lines = (f"{line} {a:>10.4g} {b:>10.4g}" for line, a, b in pairs)
        return "\n".join([head, *lines, *([WITHIN_LINES] if self._within_lines else [])])


def cross_validate(
    whole: LatentFields,
    folds: Integers,
    neighborhood: Neighborhood,
    *,
    level: float,
    refit: bool,
    known: Sequence[int],
    progress: Callable[[float], None],
) -> CrossValidation:
    """Predict each fold from the rows of the others, and compare with what was observed.

    The variables in the `known` positions are given at the rows that are held out.
    """
    fit, left_out = whole.back_transform.fit, whole.back_transform.left_out
    scores, measured = whole.scores("cross-validation"), whole.observed("cross-validation")
    # Only a transform of each variable alone is undone. A composition is judged by its log-ratios,
    # so it needs no size.
    marginal, r = isinstance(fit._transform, Marginal), len(fit.unmixing)
    transform = fit._transform if marginal else IDENTITY
    whole = replace(
        whole,
        survey=whole.survey.with_values(np.ascontiguousarray(whole.survey.values[:, :r])),
        models=whole.models[:r],
        back_transform=BackTransform(fit, transform, left_out),
    )
    observed, targets = transform.inverse(scores), whole.own_sites
    if known:
        given = Table("known", np.where(np.isin(range(len(fit.mean)), known), observed, np.nan))
        targets = replace(targets, known=Known.of(given, fit._transform, censored=bool(whole.ties)))

    errors, std = np.full((2, *scores.shape), np.nan)
    inside = np.zeros(scores.shape, bool)
    for fold in range(count := folds.max() + 1):
        rows, held = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        training, at = whole.take(rows), targets.take(held)
        if training.gaps is not None and (lost := training.gaps.cells.all(axis=0)).any():
            raise ValueError(
                f"one fold holds every measurement of {fit.variable_names[lost.argmax()]}; use "
                "more folds, or random ones"
            )
        if refit:
            design, at, estimable = _estimable(training, at)
            training, held = _fitted_again(training, scores[rows], design), held[estimable]
        elif training.ties:
            training = _drawn_again(training, scores[rows])
        if len(held):
            predicted, truth = training.predict(at, neighborhood), observed[held]
            errors[held], std[held] = predicted.mean - truth, predicted.std
            low, high = predicted.quantile([(1 - level) / 2, (1 + level) / 2])
            inside[held] = (low <= truth) & (truth <= high)
        progress((fold + 1) / count)

    means = observed + errors
    if isinstance(fit._transform, Composition):
        means = closed_exponentials(means, 1) * measured.sum(axis=1, keepdims=True)
    result = CrossValidation(
        errors, std, folds, level, tuple(fit.variable_names), inside if marginal else None
    )
    return replace(result, _means=(result._mean(measured), result._mean(means)))


def _estimable(training: LatentFields, at: TargetData) -> tuple[Array | None, TargetData, Mask]:
    """Return a design of full rank for some rows, and the targets that it can predict.

    Those rows may lack a level of a factor. Targets of that level are left out, and marked so.
    """
    if training.drift is None or at.design is None:
        return None, at, np.ones(len(at.points), bool)
    centre = training.drift.design.mean(axis=0)
    design, targets = training.drift.design - centre, at.design - centre
    _, sizes, axes = np.linalg.svd(design / np.sqrt(len(design)), full_matrices=False)
    basis = axes[sizes > COLLINEAR].T
    estimable = np.linalg.norm(targets - targets @ basis @ basis.T, axis=1) < np.sqrt(COLLINEAR)
    if basis.size == 0:
        return None, replace(at, design=None).take(estimable), estimable
    return design @ basis, replace(at, design=targets @ basis).take(estimable), estimable


def _drawn_again(training: LatentFields, scores: Array) -> LatentFields:
    """Draw the censored scores of some rows anew, since the old draws saw the other rows."""
    drawn, ties = impute(
        training.survey.with_values(scores),
        training.back_transform.transform,
        training.own_sites.design,
        anisotropy=any(model.ratios for model in training.models),
        rounds=1,
    )
    if ties:
        ties = replace(ties, shifts=ties.shifts + (drawn - scores)[ties.cells][:, None])
    return replace(training, ties=ties)


def _fitted_again(training: LatentFields, scores: Array, design: Array | None) -> LatentFields:
    """Separate and model some rows anew, from their variables on the scale of the fit."""
    fit, transform = training.back_transform.fit, training.back_transform.transform
    anisotropy = any(model.ratios for model in training.models)
    scores = np.where(np.isnan(fit.mean), 0, scores)  # a band that the fit left out is no gap
    with silenced():  # the fit has given them
        again = estimate_fields(
            training.survey.with_values(scores),
            Recipe(partial(separate_again, fit), fit.kernels, anisotropy=anisotropy),
            censoring=transform if training.ties else IDENTITY,
            design=design,
        )
    left_out = training.back_transform.left_out and LeftOut(again.fit, again.sources, again.values)
    return LatentFields(
        training.survey.with_values(again.sources),
        again.models,
        BackTransform(again.fit, transform, left_out),
        again.gaps,
        again.drift,
        again.ties,
    )
