"""From the kriged or simulated fields back to the user's variables, with their errors.

On the scale of the fit the variables are mean + A z, for the mixing A and the sources z. Kriging
errors are normal, so the variables are too, with the covariance A S A' if S is that of the sources'
errors. The inverse of the fit's transform then leads to the user's units.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import MAX_MATRIX_ENTRIES
from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array, Integers, RowLabels
from spbss_ext._input.sparse import SparseTable
from spbss_ext._result import SBSSResult
from spbss_ext._transforms import Marginal, Transform

from ..fields.kriging import Errors
from .distribution import Prediction
from .known import Known
from .moments import Moments, back_transformed_moments

FILL_ENTRIES = 2**20


@dataclass(frozen=True)
class LeftOut:
    """What the components of a reduced fit leave out. Prediction counts it as white noise.

    `values` are the samples on the scale of the fit, as an array or a SciPy sparse one. A `purpose`
    names what needs them dense, for the error if they are too many.
    """

    fit: SBSSResult
    sources: Array
    values: Any

    def check_size(self, purpose: str, *, covariance: bool = False) -> None:
        """Refuse values, or if asked their covariance, that are too many to be held dense."""
        if covariance:
            check_dense(purpose, len(self.fit.mean), len(self.fit.mean))
        if not isinstance(self.values, np.ndarray):
            check_dense(purpose, *self.values.shape)

    def dense_values(self, purpose: str) -> Array:
        if isinstance(self.values, np.ndarray):
            return self.values
        self.check_size(purpose)
        return self.values.toarray().astype(np.float64)

    def residuals(self, purpose: str) -> Array:
        """Return the samples less their reconstruction from the sources."""
        residuals = self.dense_values(purpose) - self.fit.mean - self.sources @ self.fit.mixing.T
        return np.nan_to_num(residuals)  # NaN in a band that the fit left out

    def variances(self) -> Array:
        """Return each variable's mean squared residual."""
        if isinstance(self.values, np.ndarray):
            return np.mean(self.residuals("") ** 2, axis=0)
        # Expand the square of X - mean - Z A', so that X stays sparse.
        table, Z, A = SparseTable.of("X", self.values), self.sources, self.fit.mixing
        squares = table.rows().column_sums(self.fit.mean, 1)[1]
        products = self.values.T @ Z - np.outer(self.fit.mean, Z.sum(axis=0))
        return np.maximum(0, squares + np.sum(A * (A @ (Z.T @ Z) - 2 * products), axis=1)) / len(Z)

    def root(self) -> Array:
        """Return columns whose outer products add up to the covariance of the residuals."""
        self.check_size("a covariance", covariance=True)
        residuals = self.residuals("a covariance")
        return np.transpose(np.linalg.qr(residuals, mode="r")) / np.sqrt(len(residuals))


def check_dense(purpose: str, rows: int, columns: int, remedy: str = "fewer variables") -> None:
    if rows * columns > MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"{purpose} needs a dense matrix of {rows} x {columns}, above the limit of "
            f"{MAX_MATRIX_ENTRIES} entries; use {remedy}"
        )


@dataclass(frozen=True)
class BackTransform:
    """Mixes the latent fields, and undoes a transform that acts on each variable alone.

    `transform` is normally the fit's own. With the identity, results stay on the scale of the fit.
    """

    fit: SBSSResult
    transform: Transform
    left_out: LeftOut | None = None

    @cached_property
    def left_out_loadings(self) -> Array:
        """The loadings of what is left out, as further fields of unit variance."""
        assert self.left_out
        return self.left_out.root()

    @cached_property
    def left_out_variances(self) -> Array | float:
        return self.left_out.variances() if self.left_out else 0.0

    @property
    def normalizing(self) -> Marginal | None:
        """The transform under which a prediction is normal, or None if it is so as it stands."""
        return self.transform if isinstance(self.transform, Marginal) else None

    def check_left_out(self, purpose: str) -> None:
        """Refuse, before the work, a covariance of what is left out that would be too large."""
        if self.left_out:
            self.left_out.check_size(purpose, covariance=True)

    def centred(self, fields: Array) -> Array:
        """Return A z for each row, from the leading fields, which are the sources."""
        r = self.fit.mixing.shape[1]
        return core.project(fields[:, :r], np.zeros(r), self.fit.mixing.T, 1)

    def mixed(self, fields: Array) -> Array:
        """Return the variables on the scale of the fit."""
        return self.fit.mean + self.centred(fields)

    def values(self, fields: Array, residuals: Array | float = 0) -> Array:
        """Return the variables in the user's units, with `residuals` added on the fit's scale."""
        return self.transform.inverse(self.mixed(fields) + residuals)

    def draw_left_out(self, m: int, stream: np.random.Generator) -> Array | float:
        """Return m rows of normal residuals, with the covariance of what is left out."""
        if not self.left_out:
            return 0.0
        loadings = self.left_out_loadings
        count = loadings.shape[1]
        return core.project(stream.standard_normal((m, count)), np.zeros(count), loadings.T, 1)

    def empty_prediction(
        self, m: int, index: RowLabels = None, *, errors: bool = True, covariance: bool = False
    ) -> Prediction:
        """Return a prediction of NaN at m locations, for `fill` to write into."""
        if covariance:
            self.check_left_out("a covariance")
        shape = (m, len(self.fit.mean))
        scores = None
        if errors and self.normalizing:
            scores = np.full(shape, np.nan), np.full(shape, np.nan)
        return Prediction(
            np.full(shape, np.nan),
            np.full(shape, np.nan) if errors else None,
            np.full((*shape, shape[1]), np.nan) if covariance else None,
            tuple(self.fit.variable_names),
            index,
            _marginals=self.normalizing,
            _scores=scores,
        )

    def fill(
        self,
        into: Prediction,
        rows: Integers,
        fields: Array,
        errors: Errors,
        drift: Array | None = None,
        known: Known | None = None,
    ) -> None:
        """Write these rows of a prediction, in batches that take little memory.

        The `drift` is added on the scale of the fit.
        """
        full = into.covariance is not None
        matrices = known or self._needs_matrices(full)
        step = max(
            1, FILL_ENTRIES // (len(self.fit.mean) ** 2 if matrices else self.fit.mixing.size)
        )
        for batch in (slice(begin, begin + step) for begin in range(0, len(rows), step)):
            at, shift = rows[batch], 0.0 if drift is None else drift[batch]
            if known:
                moments = self._given(known.take(batch), fields[batch], errors[batch], shift, full)
            else:
                moments = self._moments(fields[batch], errors[batch], shift, full)
            values, scores = moments
            into.mean[at] = values.mean
            if into.std is not None:
                into.std[at] = values.std
            if into.covariance is not None:
                into.covariance[at] = values.covariance
            if into._scores is not None:
                into._scores[0][at], into._scores[1][at] = scores.mean, scores.std

    def _needs_matrices(self, full: bool) -> bool:
        """Say whether `_moments` makes a p x p matrix for each row."""
        return full

    def _scores(self, fields: Array, errors: Errors, shift: Array | float, full: bool) -> Moments:
        """Return the moments of the variables on the scale of the fit."""
        left_out = self.left_out_loadings[None] if self.left_out and full else None
        std, covariance = self._propagate(errors, self.fit.mixing[None], left_out, full)
        return Moments(self.mixed(fields) + shift, std, covariance)

    def _in_user_units(self, scores: Moments) -> Moments:
        return back_transformed_moments(self.normalizing, scores) if self.normalizing else scores

    def _moments(
        self, fields: Array, errors: Errors, shift: Array | float, full: bool
    ) -> tuple[Moments, Moments]:
        """Return the moments of the values, and those of their scores under `normalizing`."""
        scores = self._scores(fields, errors, shift, full)
        return self._in_user_units(scores), scores

    def _given(
        self, known: Known, fields: Array, errors: Errors, shift: Array | float, full: bool
    ) -> tuple[Moments, Moments]:
        """Return those moments, given the variables that are known."""
        prior, unknown = self._scores(fields, errors, shift, True), np.isnan(known.values)
        mean, covariance = prior.mean, prior.covariance
        assert covariance is not None
        known.condition(mean, covariance)
        unknown &= (variances := np.einsum("ijj->ij", covariance)) > known.floors
        std = np.sqrt(np.where(unknown, variances, 0))
        covariance = covariance * unknown[:, :, None] * unknown[:, None] if full else None
        scores = Moments(mean, np.where(np.isnan(mean), np.nan, std), covariance)
        values = self._in_user_units(scores)
        return replace(values, mean=known.restore(values.mean)), scores

    def _propagate(
        self, errors: Errors, jacobian: Array, left_out: Array | None, full: bool
    ) -> tuple[Array, Array | None]:
        """Return the standard deviations of p functions of the fields, and if `full` covariances.

        For the fields' error covariance S, these are J S J' + R R'. J is the `jacobian` in the
        fields, and R, `left_out`, is that in the unit noise for what the fit leaves out. Both have
        a leading axis for the rows. Without R, that noise's variances are added as they are.
        """
        if len(jacobian) == 1:
            variances = core.project(errors.own, np.zeros(jacobian.shape[2]), jacobian[0].T ** 2, 1)
        else:
            variances = np.einsum("is,ijs->ij", errors.own, jacobian**2)
        covariances = jacobian * errors.own[:, None] @ jacobian.swapaxes(1, 2) if full else None
        if errors.shared is not None:
            product = jacobian @ errors.shared
            more = np.sum(product * jacobian, axis=2)
            # At a measured cell the terms cancel, but for rounding.
            variances += more * (
                more > 1e-12 * np.einsum("iss,js->ij", errors.shared, jacobian[0] ** 2)
            )
            if covariances is not None:
                covariances += product @ jacobian.swapaxes(1, 2)
        if left_out is None:
            variances += self.left_out_variances
        else:
            variances += np.sum(left_out**2, axis=2)
            if covariances is not None:
                covariances += left_out @ left_out.swapaxes(1, 2)
        return np.where(np.isnan(self.fit.mean), np.nan, np.sqrt(variances)), covariances
