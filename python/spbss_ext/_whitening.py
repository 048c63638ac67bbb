"""Step 1: centre the rows, and map them to uncorrelated columns of variance 1.

The paper uses the inverse square root of the covariance. Any whitening differs from that by a
rotation, which step 3 absorbs. This one works on standardised columns, so that their units do not
matter, and leaves out the directions that hold only rounding error.
"""

from dataclasses import dataclass

import numpy as np

from ._base.checks import listing
from ._base.types import Array, Mask
from ._base.warnings import DataWarning, RankWarning, warn
from ._input.tables import Table
from ._sample import Sample

# Combinations of standardised columns that vary less than this count as constant. Differences
# are for data under a trend, which may dwarf the rest, so they keep all that is not rounding.
RANK_FLOOR = 1e-7
TREND_RANK_FLOOR = 1e-13
# An approximate whitening is good to this relative error, down to this ratio of eigenvalues.
APPROXIMATE_PRECISION, APPROXIMATE_CONDITION = 1e-5, 1e-8
# The best of many combinations of noise has a spatial correlation of the order of sqrt(p / n).
MANY_VARIABLES = 10
MIN_ROWS_PER_VARIABLE = 5
ORIGIN_ROWS = 32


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
    sample: Sample, center: bool = True, floor: float = RANK_FLOOR, *, approximate: bool = False
) -> Whitening:
    """Whiten by the covariance, and drop the directions whose standard deviation is below `floor`.

    An `approximate` whitening saves passes over the data where it is precise enough without them.
    """
    table = sample.preview
    p = table.values.shape[1]
    _check_enough_rows(sample, p)

    # Find the columns that vary by more than their rounding error.
    mean, covariance = mean_and_covariance(sample, center)
    std = np.sqrt(np.maximum(covariance.diagonal(), 0))
    size = np.hypot(mean, std)
    rounding = table.eps * size
    varying = std > rounding
    if not (n_varying := np.count_nonzero(varying)):
        raise ValueError("every column of X is constant, so there is nothing to separate")
    closure = _closure_rounding(table, covariance, size) if center else None
    rounding = rounding if closure is None else np.maximum(rounding, closure)

    # Find the principal directions of their correlation matrix, and do the same for those.
    standardise = np.zeros((n_varying, p))
    standardise[np.arange(n_varying), varying] = 1 / std[varying]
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
    if not (rank := np.count_nonzero(kept)):
        raise ValueError("X varies by no more than its rounding error; store it more precisely")
    if rank < p:
        _warn_rank(table, varying, vectors[:, ~kept], closure is not None)
        vectors, directions, deviations = vectors[:, kept], directions[kept], deviations[kept]

    forward, backward = directions / deviations[:, None], np.zeros((p, rank))
    backward[varying] = std[varying, None] * (vectors * deviations)
    if ill_conditioned:
        inverse_root, root = square_roots(covariance_of(sample, mean, forward, center))
        forward, backward = inverse_root @ forward, backward @ root
    after_sums = approximate and not ill_conditioned and rank == p
    return Whitening(mean, forward, backward, after_sums, standardises=bool(center))


def _check_enough_rows(sample: Sample, p: int) -> None:
    if sample.n <= p:
        raise ValueError(
            f"X has shape ({sample.n}, {p}) in complete rows, but needs more rows (locations) than "
            "columns (variables); transpose it if rows are variables, or separate only the "
            f"leading principal components with pca={max(1, min(50, sample.n // 10))}"
        )
    if p >= MANY_VARIABLES and sample.n < MIN_ROWS_PER_VARIABLE * p:
        warn(
            f"X has {p} {'principal components' if sample.metadata.axes else 'variables'} at only "
            f"{sample.n} locations, so even noise will give "
            f"components that look spatial; use at most pca={sample.n // MIN_ROWS_PER_VARIABLE} "
            "principal components. (With many more locations than variables, that would only "
            "lose accuracy.)",
            DataWarning,
        )


def covariance_of(sample: Sample, mean: Array, forward: Array, center: bool) -> Array:
    """Return the covariance of the rows forward @ (x - mean), or their second moments about 0."""
    total, products = sample.moments(mean, forward.T)
    shift = total / sample.n * center
    return products / sample.n - shift[:, None] * shift


def _closure_rounding(table: Table, covariance: Array, size: Array) -> Array | None:
    """If the rows have a constant sum up to the digits given, return each column's rounding error.

    Parts that were rounded after closure vary a little in their sum, and whitening would amplify
    that to a component. Rounding to a step q has the standard deviation q / sqrt(12).
    """
    variance = covariance.sum()
    if len(size) < 2 or variance > 1e-3 * covariance.trace():
        return None
    values = table.values
    magnitude = 10 ** np.floor(np.log10(np.where(values == 0, 1e-30, np.abs(values))))
    step = np.zeros_like(values)
    for unit in (np.ones_like(values), magnitude):  # fixed decimals, then significant digits
        for digits in range(8, -1, -1):
            scaled = values / unit * 10.0**digits
            fits = (np.abs(scaled - np.round(scaled)) < 1e-5).all(axis=0)
            fits &= (np.round(scaled) != 0).any(axis=0) & (np.abs(scaled) < 1e10).all(axis=0)
            step = np.maximum(step, fits * unit * 10.0**-digits)
    noise = np.maximum(np.sqrt(np.mean(step**2, axis=0) / 12), 1e-7 * size)
    return noise if variance <= 4 * np.sum(noise**2) else None


def _warn_rank(table: Table, varying: Mask, null: Array, closed: bool) -> None:
    """Say why there are fewer components than columns. `null` spans the dropped directions."""
    causes = []
    if not varying.all():
        names = listing(map(table.column, np.flatnonzero(~varying)))
        causes.append(f"column {names} is constant")
    if closed and null.size:
        causes.append(
            "the rows have a constant sum, as closed compositions and centred log-ratios do"
        )
    if null.shape[1] > closed:
        weight = np.linalg.norm(null, axis=1)
        names = listing(map(table.column, np.flatnonzero(varying)[weight > 1e-3 * weight.max()]))
        causes.append(f"columns {names} are linearly dependent")
    warn(
        f"X has rank {varying.sum() - null.shape[1]} in {len(varying)} columns, so there are "
        f"fewer components than columns: {'; '.join(causes)}",
        RankWarning,
    )
