"""K-fold cross-validation of a field model, and its scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spbss_ext._base.pickling import PublicClass
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._base.warnings import silenced
from spbss_ext._input.log_ratios import closed_exponentials
from spbss_ext._input.tables import Table
from spbss_ext._result import transform_of
from spbss_ext._transforms import IDENTITY, Composition, Marginal, Transform

from ..estimators import estimator_of
from ..estimators.alike import separate_again
from ..fields.neighbors import Neighborhood
from ..fields.training import TrainingData
from .back_transform import BackTransform
from .builder import Recipe, build
from .covariates import COLLINEAR
from .known import Known
from .latent import LatentFields
from .targets import TargetData
from .ties import Ties, censoring_bounds, impute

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
    _matching: str = ""  # a sentence on how well the folds match the targets, if there were any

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
        notes = [WITHIN_LINES if self._within_lines else "", self._matching]
        return "\n".join([head, *lines, *filter(None, notes)])


def cross_validate(
    whole: LatentFields,
    folds: Integers,
    neighborhood: Neighborhood,
    *,
    level: float,
    refit: bool,
    known: Sequence[int],
    dealt: bool,
    progress: Callable[[float], None],
) -> CrossValidation:
    """Predict each fold from the rows of the others, and compare with what was observed.

    The variables in the `known` positions are given at the rows that are held out. If the rows of
    lines were `dealt` at random, the scores say so.
    """
    fit, marginal = whole.fit, isinstance(transform_of(whole.fit), Marginal)
    scores, measured = whole.scores("cross-validation"), whole.observed("cross-validation")
    transform = transform_of(fit) if marginal else IDENTITY
    whole = _as_judged(whole, transform)
    observed, targets = transform.inverse(scores), whole.own_sites
    cells = np.where(np.isnan(fit.mean), 0, scores)  # a band that the fit left out is no gap
    bounds = censoring_bounds(transform, scores) if whole.ties else None
    samples = TrainingData.of(whole.survey.with_values(cells), targets.design, bounds)
    if known:
        given = Table("known", np.where(np.isin(range(len(fit.mean)), known), observed, np.nan))
        targets = replace(targets, known=Known.of(given, fit, censored=bool(whole.ties)))

    errors, std = np.full((2, *scores.shape), np.nan)
    inside = np.zeros(scores.shape, bool)
    for fold, (training, in_fold, lost) in enumerate(whole.held_out(folds)):
        if lost is not None:
            raise ValueError(
                f"one fold holds every measurement of {lost}; use more folds, or random ones"
            )
        held, at = np.flatnonzero(in_fold), targets.take(in_fold)
        anisotropy = any(model.ratios for model in whole.models)
        if refit:
            rest, at, estimable = _estimable(samples.take(np.flatnonzero(~in_fold)), at)
            recipe = Recipe(partial(separate_again, fit), fit.kernels, anisotropy=anisotropy)
            if rest.gapped and not estimator_of(fit).allows_gaps:
                complete = rest.survey.take(np.flatnonzero(~np.isnan(rest.values).any(axis=1)))
                recipe = Recipe(None, "auto", separate_again(fit, complete), anisotropy=anisotropy)
            with silenced():  # the fit has given them
                training, held = _as_judged(build(rest, recipe), transform), held[estimable]
        elif training.ties:
            ties = _drawn_again(samples.take(np.flatnonzero(~in_fold)), anisotropy)
            training = replace(training, ties=ties)
        if len(held):
            predicted, truth = training.predict(at, neighborhood), observed[held]
            errors[held], std[held] = predicted.mean - truth, predicted.std
            low, high = predicted.quantile([(1 - level) / 2, (1 + level) / 2])
            inside[held] = (low <= truth) & (truth <= high)
        progress((fold + 1) / (folds.max() + 1))

    means = observed + errors
    if isinstance(transform_of(fit), Composition):
        means = closed_exponentials(means, 1) * measured.sum(axis=1, keepdims=True)
    result = CrossValidation(
        errors, std, folds, level, tuple(fit.variable_names), inside if marginal else None
    )
    result = replace(result, _means=(result._mean(measured), result._mean(means)))
    return replace(result, _within_lines=dealt and samples.lines is not None and any(samples.lines))


def _as_judged(latent: LatentFields, transform: Transform) -> LatentFields:
    """Undo only this transform. A composition is judged by its log-ratios, so it needs no size."""
    r = len(latent.fit.unmixing)
    return replace(
        latent,
        survey=latent.survey.with_values(np.ascontiguousarray(latent.survey.values[:, :r])),
        models=latent.models[:r],
        back_transform=BackTransform(latent.fit, transform, latent.back_transform.left_out),
    )


def _estimable(training: TrainingData, at: TargetData) -> tuple[TrainingData, TargetData, Mask]:
    """Give some rows a design of full rank, and return the targets that it can predict.

    Those rows may lack a level of a factor. Targets of that level are left out, and marked so.
    """
    if at.design is None:
        return training, at, np.ones(len(at.points), bool)
    centre = training.design.mean(axis=0)
    design, targets = training.design - centre, at.design - centre
    _, sizes, axes = np.linalg.svd(design / np.sqrt(len(design)), full_matrices=False)
    basis = axes[sizes > COLLINEAR].T
    estimable = np.linalg.norm(targets - targets @ basis @ basis.T, axis=1) < np.sqrt(COLLINEAR)
    at = replace(at, design=targets @ basis).take(estimable)
    return replace(training, design=design @ basis), at, estimable


def _drawn_again(training: TrainingData, anisotropy: bool) -> Ties | None:
    """Draw the censored scores of some rows anew, since the old draws saw the other rows."""
    drawn, ties = impute(training, anisotropy=anisotropy, rounds=1)
    changes = drawn.values - training.values
    return ties and replace(ties, shifts=ties.shifts + changes[ties.cells][:, None])
