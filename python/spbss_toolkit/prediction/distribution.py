"""The class `Prediction`: the distribution of the variables at some locations."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from spbss_ext._base.checks import listing, probability
from spbss_ext._base.pickling import PlainParts
from spbss_ext._base.types import Array, Data, RowLabels
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.arrays import as_numbers
from spbss_ext._input.tables import check_aligned, row_labels
from spbss_ext._input.variables import as_variables, headings
from spbss_ext._transforms import Marginal, NormalScores, score_range, stored_marginal

from .ties import censored_ranges

ROUNDING = 1e-11


@dataclass(frozen=True)
class Logit(Marginal):
    """The log-odds of a part against the rest of a whole, in which its error is taken as normal."""

    ceiling: float

    def inverse(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.ceiling / (1 + np.exp(-values))


def threshold_scores(transform: Marginal | None, thresholds: Array) -> Array:
    """Return the scores above which the variables exceed these thresholds."""
    if isinstance(transform, NormalScores):
        columns = [score_range(thresholds[..., j], k)[1] for j, k in enumerate(transform.knots)]
        return np.stack(columns, -1)
    with np.errstate(divide="ignore"):
        rest = np.maximum(transform.ceiling - thresholds, 0) if isinstance(transform, Logit) else 1
        return np.log(np.maximum(thresholds, 0)) - np.log(rest) if transform else thresholds


def _stored_marginal(ceiling: float | None = None, **others: Any) -> Marginal:
    """Rebuild a pickled prediction's transform from its attributes."""
    return Logit(ceiling) if ceiling else stored_marginal(**others)


@dataclass(frozen=True, repr=False, eq=False)
class Prediction(PlainParts):
    """The p variables at m locations, in the user's units. It is NaN beyond `max_distance`.

    Attributes:
        mean: (m, p). For a composition it is the centre, which is nearer a median than a mean.
        std: (m, p), the standard deviation of the error; None for inverse-distance weighting.
            For a composition it is a first-order approximation, as are the quantiles.
        covariance: (m, p, p), between the errors of the variables, if it was asked for.
        columns: the names of the variables.
    """

    mean: Array
    std: Array | None
    covariance: Array | None
    columns: tuple[str, ...]
    _index: RowLabels = None  # of the locations
    _: KW_ONLY
    _marginals: Marginal | None = None  # the transform under which the distribution is normal
    _scores: tuple[Array, Array] | None = None  # the means and standard deviations on that scale

    _PARTS: ClassVar[dict[str, Any]] = {"_marginals": _stored_marginal}

    def __repr__(self) -> str:
        m, p = self.mean.shape
        return f"Prediction({p} variables at {m} locations)"

    def _normal(self) -> tuple[Array, Array]:
        """Return the means and standard deviations on the scale where the errors are normal."""
        if self.std is None:
            raise ValueError("method='idw' has no error model, so no probabilities; use 'kriging'")
        return self._scores or (self.mean, self.std)

    def quantile(self, q: Data) -> Array:
        """Find the values that the variables stay below with a given probability.

        Args:
            q: a probability between 0 and 1, or a list of k.

        Returns:
            An (m, p) array, or (k, m, p) for a list.
        """
        from scipy.special import ndtri

        levels = np.reshape([probability("q", item) for item in np.ravel(q).tolist()], np.shape(q))
        mean, std = self._normal()
        scores = mean + std * ndtri(levels)[..., None, None]
        if self._marginals is None:
            return scores
        return np.where(std == 0, self.mean, self._marginals.inverse(scores))

    def exceedance(self, thresholds: Data) -> Array:
        """Find the probability that each variable lies above its threshold.

        Args:
            thresholds: one number, one for each variable, an (m, p) table, or a mapping such as
                ``{"Ni": 50}``. Labelled ones are matched by name.

        Returns:
            An (m, p) array, NaN for the variables that have no threshold.
        """
        from scipy.special import ndtr

        (mean, std), limits = self._normal(), self._per_variable(thresholds)
        self._warn_of_ties(limits)
        limits = limits + ROUNDING * np.abs(limits)  # a sample does not exceed its own value
        margin = mean - threshold_scores(self._marginals, limits)
        with np.errstate(divide="ignore", invalid="ignore"):
            chances = np.where(margin == 0, 0.5, ndtr(margin / std))
        return np.where((std == 0) & ~np.isnan(limits), self.mean > limits, chances)

    def _warn_of_ties(self, limits: Array) -> None:
        """Warn of thresholds on or beyond a detection limit, of which the samples say nothing."""
        all_knots = self._marginals.knots if isinstance(self._marginals, NormalScores) else ()
        for name, column, knots in zip(self.columns, limits.T, all_knots, strict=False):
            for value, low, high in censored_ranges(knots):
                if high == np.inf and (column >= value).any():
                    warn(
                        f"the threshold of {name} lies on or above the tie of its highest samples "
                        f"at {value:.7g}, which no prediction passes; for the probability of "
                        f"reaching that limit, use {value - 1e-6 * (abs(value) or 1):.7g}",
                        DataWarning,
                    )
                elif low == -np.inf and ((column > 0) & (column < value)).any():
                    warn(
                        f"the threshold of {name} lies below the tie of its lowest samples at "
                        f"{value:.7g}, which no prediction passes; for the probability of a value "
                        f"above that limit, use {value:.7g}",
                        DataWarning,
                    )

    def _per_variable(self, thresholds: Data) -> Array:
        """Return the thresholds with a column for each variable, which is NaN if it has none."""
        (m, p), names = self.mean.shape, self.columns
        given = () if isinstance(thresholds, Mapping) else headings(thresholds)
        if isinstance(thresholds, Mapping):
            given = tuple(map(str, thresholds))
            columns = [self._per_location(item) for item in thresholds.values()]
            values = np.transpose(np.broadcast_arrays(*columns))
        elif set(given) - set(map(str, range(p))) or set(given) & set(names):
            table = as_variables("thresholds", thresholds, given if len(given) > 1 else None)[0]
            if len(values := table.values) > 1:
                check_aligned("thresholds", table.index, "at", self._index)
        else:
            values = as_numbers("thresholds", thresholds)
            if values.shape not in ((), (1,), (p,), (1, p), (m, p)):
                raise ValueError(
                    f"thresholds has shape {values.shape}, but needs one number, {p} or {m} x {p}"
                )
            return values * np.ones(p)
        if unknown := [repr(name) for name in given if name not in names]:
            raise ValueError(
                f"thresholds names {listing(unknown)}, but the variables are {listing(names)}"
            )
        if not given or len(values) not in (1, m):
            raise ValueError(f"thresholds must give some variable one number, or {m}")
        by_variable = np.full((len(values), p), np.nan)
        by_variable[:, [names.index(name) for name in given]] = values
        return by_variable

    def _per_location(self, limits: Data) -> Array:
        """Check one variable's thresholds, which are one number or one for each location."""
        values, m = np.atleast_1d(as_numbers("thresholds", limits)), len(self.mean)
        if values.shape not in ((1,), (m,)):
            raise ValueError(
                f"a variable's thresholds must be one number or {m}, not {values.shape}"
            )
        if len(values) > 1:
            check_aligned("thresholds", row_labels(limits), "at", self._index)
        return values
