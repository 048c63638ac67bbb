"""Cross-validation, and its scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.pickling import PublicClass
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import Settings, separate
from spbss_ext._survey import Survey
from spbss_ext.compositions import ilr_basis

from ..fields.fitting import fit_models
from ..fields.neighbors import Neighborhood
from .kriger import Kriger
from .left_out import LeftOut
from .mixing import Collector, Mixer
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
    whole: Kriger,
    folds: Integers,
    wanted: Neighborhood,
    *,
    level: float,
    refit: bool,
    anisotropy: bool,
    progress: Callable[[float], None],
) -> CrossValidation:
    """`whole` has no size, since a composition is judged by its log-ratios."""
    fit, left_out = whole.mixer.fit, whole.mixer.left_out
    scores = whole.mixer.mixed(whole.survey.values)
    if left_out:
        scores += left_out.residuals("cross-validation")
    if whole.gaps is not None:
        scores[whole.gaps.cells] = np.nan
    whole = replace(whole, mixer=Mixer(replace(fit, composition=None), left_out=left_out))
    observed = whole.mixer.fit._transform.inverse(scores)
    errors, std = np.empty((2, *scores.shape))
    inside = np.empty(scores.shape, bool)
    for fold in range(count := folds.max() + 1):
        held = folds == fold
        rest = whole.take(np.flatnonzero(~held))
        if rest.gaps is not None and (lost := rest.gaps.cells.all(axis=0)).any():
            raise ValueError(
                f"one fold holds every measurement of {fit.variable_names[lost.argmax()]}; use "
                "more folds, or random ones"
            )
        if refit:
            rest = _fitted_again(rest, fit, scores[~held], anisotropy)
        at = whole.survey.layout.points[held]
        into = Collector(rest.mixer, len(at), errors=True, covariance=False)
        rest.krige(into, at, np.arange(len(at)), wanted)
        found, truth = into.prediction(), observed[held]
        errors[held], std[held] = found.mean - truth, found.std
        low, high = found.quantile([(1 - level) / 2, (1 + level) / 2])
        inside[held] = (low <= truth) & (truth <= high)
        progress((fold + 1) / count)
    names = tuple(fit.variable_names)
    return CrossValidation(errors, std, folds, level, names, inside if fit._marginals else None)


def _fitted_again(rest: Kriger, fit: SBSSResult, scores: Array, anisotropy: bool) -> Kriger:
    """Separate and model some rows anew, from their variables on the scale of the fit."""
    gaps = None
    if rest.gaps is None:
        again = _separated_again(fit, rest.survey, scores - fit.mean)
        models = fit_models(rest.survey.with_values(again.sources), anisotropy)
    else:
        rows = rest.survey.with_values(scores)
        again, models, gaps = separate_with_gaps(rows, fit.kernels, anisotropy=anisotropy)
    again = replace(again, _marginals=fit._marginals)
    left_out = rest.mixer.left_out and LeftOut(again, again.sources, scores)
    mixer = Mixer(again, left_out=left_out)
    return Kriger(rest.survey.with_values(again.sources), models, mixer, gaps)


def _separated_again(fit: SBSSResult, rows: Survey, centred: Array) -> SBSSResult:
    """Return new sources for some rows, with their mixing and the variables' mean.

    The estimator is affine equivariant, so separating all the sources anew is a full refit. A
    reduced one must go back to the variables.
    """
    basis: Array | None = fit.mixing
    count = None
    if fit._spread is not None:
        used = np.isfinite(fit.mean)
        basis = ilr_basis(len(used)).T if fit.composition else None
        values = np.ascontiguousarray(centred[:, used] if basis is None else centred @ basis)
        rows, count = rows.with_values(values).reduced(fit._pca), len(fit.unmixing)
    settings = Settings(fit.kernels, fit.scatter, fit.whitening, fit.center, count, fit.refined)
    again = separate(rows, settings)
    if basis is not None:
        return replace(again, mixing=basis @ again.mixing, mean=fit.mean + basis @ again.mean)
    mixing, shift = np.zeros_like(fit.mixing), np.zeros(len(used))
    mixing[used], shift[used] = again.mixing, again.mean
    return replace(again, mixing=mixing, mean=fit.mean + shift)
