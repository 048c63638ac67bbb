"""Step 1: centre the rows, and map them to uncorrelated columns of variance 1.

The paper uses the inverse square root of the covariance. Any whitening differs from that by a
rotation, which step 3 absorbs. This one works on standardised columns, so that their units do not
matter, and leaves out the directions that hold only rounding error.
"""

from dataclasses import dataclass

import numpy as np

from .._base.checks import listing
from .._base.types import Array, Mask
from .._base.warnings import DataWarning, RankWarning, warn
from .._sample import Sample
from .rounding import closure_rounding, derived_directions

# Combinations of standardised columns that vary less than this count as constant. A trend may dwarf
# all other variation, so fits by differences, which are meant for trends, have a lower floor.
RANK_FLOOR = 1e-7
TREND_RANK_FLOOR = 1e-13
# An approximate whitening is good to this relative error, down to this ratio of eigenvalues.
APPROXIMATE_PRECISION, APPROXIMATE_CONDITION = 1e-5, 1e-8
# The best of many combinations of noise has a spatial correlation of the order of sqrt(p / n).
MANY_VARIABLES = 10
MIN_ROWS_PER_VARIABLE = 5
ORIGIN_ROWS = 32
INVOLVED = 0.005  # the least relative weight of a column that is named as dependent


@dataclass(frozen=True, repr=False, eq=False)
class Whitening:
    """The map y = forward @ (x - mean), and its inverse x - mean = backward @ y."""

    mean: Array
    forward: Array  # (r, p)
    backward: Array  # (p, r)
    after_sums: bool = False  # whether it may be applied to sums, and need not be to each row
    standardises: bool = False  # whether the y of the sample are known to have the covariance I

    def then(self, forward: Array, backward: Array) -> "Whitening":
        """Return this map followed by another, which is given with its inverse."""
        return Whitening(self.mean, forward @ self.forward, self.backward @ backward)


def square_roots(matrix: Array) -> tuple[Array, Array]:
    """Return the symmetric inverse square root, and the root, of a positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    if not values[0] > 1e-15 * values[-1] > 0:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    roots = np.sqrt(values)
    return (vectors / roots) @ vectors.T, (vectors * roots) @ vectors.T


def mean_and_covariance(sample: Sample, center: bool = True) -> tuple[Array, Array]:
    """Return the mean (zero without `center`) and the second moments about it, with divisor n."""
    rows = sample.preview.values
    rows = rows[:: len(rows) // ORIGIN_ROWS + 1]
    # Sums about a median lose no digits to a large offset.
    origin = np.sort(rows, axis=0)[len(rows) // 2] if center else np.zeros(rows.shape[1])
    total, products = sample.moments(origin, None)
    if not np.isfinite(products).all():
        column = sample.preview.column(int(np.isfinite(np.diag(products)).argmin()))
        raise ValueError(
            f"column {column} of X holds values too large to square; is one a code for no data?"
        )
    shift = total / sample.n * center
    return origin + shift, (products + products.T) / (2 * sample.n) - shift[:, None] * shift


def whiten(
    sample: Sample,
    center: bool = True,
    floor: float = RANK_FLOOR,
    *,
    approximate: bool = False,
    offer_pca: bool = True,
) -> Whitening:
    """Whiten by the covariance, and drop the directions whose standard deviation is below `floor`.

    An `approximate` whitening saves passes over the data where it is precise enough without them.
    `offer_pca` says that the estimator takes that option, as a remedy for too few rows.
    """
    table = sample.preview
    p = table.values.shape[1]
    _check_enough_rows(sample, p, offer_pca)

    # Find the columns that vary by more than their rounding error.
    mean, covariance = mean_and_covariance(sample, center)
    std = np.sqrt(np.maximum(covariance.diagonal(), 0))
    size = np.hypot(mean, std)
    rounding = table.eps * size
    varying = std > rounding
    if not (n_varying := np.count_nonzero(varying)):
        raise ValueError("every column of X is constant, so there is nothing to separate")
    scales = std
    if sample.metadata.transform.name == "ilr" and not sample.metadata.axes:
        # Log-ratios have one unit, and their coordinates mean nothing apart.
        scales, varying, n_varying = np.full(p, np.sqrt(np.mean(std**2))), np.ones(p, bool), p
    closure = closure_rounding(table, covariance, size) if center else None
    rounding = rounding if closure is None else np.maximum(rounding, closure)

    # Find the principal directions of their correlation matrix, and test those in the same way.
    standardise = np.zeros((n_varying, p))
    standardise[np.arange(n_varying), varying] = 1 / scales[varying]
    values, vectors = np.linalg.eigh(standardise @ covariance @ standardise.T)
    deviations = np.sqrt(np.maximum(values, 1e-15 * values[-1]))
    ill_conditioned = values[0] < (APPROXIMATE_CONDITION if approximate else 1e-5) * values[-1]
    if ill_conditioned:
        # Squaring has lost the small directions; measure them again on roughly whitened rows.
        again = covariance_of(sample, mean, (vectors / deviations).T @ standardise, center)
        squares, axes = np.linalg.eigh(again)
        root = (axes * np.sqrt(np.maximum(squares, 0))).T @ (vectors * deviations).T
        _, deviations, rows = np.linalg.svd(root)
        vectors = rows.T
    directions = vectors.T @ standardise
    kept = deviations > np.maximum(floor, 2 * np.sqrt(((directions * rounding) ** 2).sum(axis=1)))
    kept[kept] = ~derived_directions(sample, directions[kept], deviations[kept])
    if not (rank := np.count_nonzero(kept)):
        raise ValueError("X varies by no more than its rounding error; store it more precisely")
    if rank < p:
        _warn_rank(sample, varying, vectors[:, ~kept], deviations[~kept], closure is not None)
        vectors, directions, deviations = vectors[:, kept], directions[kept], deviations[kept]

    forward, backward = directions / deviations[:, None], np.zeros((p, rank))
    backward[varying] = scales[varying, None] * (vectors * deviations)
    if ill_conditioned:
        inverse_root, root = square_roots(covariance_of(sample, mean, forward, center))
        forward, backward = inverse_root @ forward, backward @ root
    after_sums = approximate and not ill_conditioned and rank == p
    return Whitening(mean, forward, backward, after_sums, standardises=bool(center))


def _check_enough_rows(sample: Sample, p: int, offer_pca: bool) -> None:
    most = sample.n // MIN_ROWS_PER_VARIABLE
    if sample.n <= p:
        count = max(1, min(50, sample.n // 10))
        remedy = f"separate only the leading principal components with pca={count}"
        raise ValueError(
            f"X has shape ({sample.n}, {p}) in complete rows, but needs more rows (locations) than "
            "columns (variables); transpose it if rows are variables, or "
            + (remedy if offer_pca else "use fewer variables")
        )
    if p >= MANY_VARIABLES and most < p:
        remedy = (
            f"pca={most} principal components. (With many more locations than variables, that "
            "would only lose accuracy.)"
        )
        warn(
            f"X has {p} {'principal components' if sample.metadata.axes else 'variables'} at only "
            f"{sample.n} locations, so even noise will give components that look spatial; use at "
            f"most {remedy if offer_pca else f'{most} variables'}",
            DataWarning,
        )


def covariance_of(sample: Sample, mean: Array, forward: Array, center: bool) -> Array:
    """Return the covariance of the rows forward @ (x - mean), or their second moments about 0."""
    total, products = sample.moments(mean, forward.T)
    shift = total / sample.n * center
    return products / sample.n - shift[:, None] * shift


def _warn_rank(sample: Sample, varying: Mask, null: Array, errors: Array, closed: bool) -> None:
    """Say why there are fewer components than columns.

    `null` spans the dropped directions, which vary by their rounding `errors`. A column whose part
    in them is less than that is there by chance.
    """
    table, metadata, noun = sample.preview, sample.metadata, "columns"
    rank, causes, columns = varying.sum() - null.shape[1], [], np.flatnonzero(varying)
    if metadata.transform.name == "ilr" and metadata.untransformed and not metadata.axes:
        # The user knows the parts, and not their coordinates.
        table, null = metadata.untransformed, metadata.transform.from_basis(null.T).T
        columns, closed, noun = np.arange(len(null)), False, "log-ratios"
    if not varying.all():
        causes.append(f"column {listing(map(table.column, np.flatnonzero(~varying)))} is constant")
    if closed and null.size:
        causes.append(
            "the rows have a constant sum, as closed compositions and centred log-ratios do"
        )
    if null.shape[1] > closed:
        weight = np.linalg.norm(null, axis=1)
        least = max(INVOLVED * weight.max(), min(errors.max(), weight.max() / 2))
        names = listing(map(table.column, columns[weight > least]))
        causes.append(f"columns {names} are linearly dependent, so drop one of them")
    warn(
        f"X has rank {rank} in {len(varying)} {noun}, so there are fewer components than {noun}: "
        + "; ".join(causes),
        RankWarning,
    )
