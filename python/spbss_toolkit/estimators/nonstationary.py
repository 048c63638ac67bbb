"""Sources whose variances change over the domain can be separated by that change.

The method is that of Muehlmann, Bachoc and Nordhausen (2022, doi:10.1016/j.spasta.2021.100574). The
domain is cut into blocks. The sources' covariance matrix is diagonal in each of them, so the
blocks' matrices take the place of the kernels' matrices in the joint diagonalisation.
"""

import math
from typing import Any

import numpy as np

from spbss_ext._base.checks import MAX_KERNELS, check_size, listing, one_of, whole_number
from spbss_ext._base.pickling import public
from spbss_ext._base.types import (
    EPS,
    MAX_SWEEPS,
    TOL,
    Array,
    Data,
    Integers,
    Metric,
    NanPolicy,
    TransformName,
)
from spbss_ext._base.warnings import keeps_warnings, warn
from spbss_ext._input.arrays import unwrap
from spbss_ext._input.labels import as_labels
from spbss_ext._input.options import Options
from spbss_ext._input.tables import check_aligned, row_labels
from spbss_ext._kernels import Kernel, Kernels
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult
from spbss_ext._sample import SumRequest
from spbss_ext._steps.pipeline import Problem, check_components, keep_leading, solve
from spbss_ext._steps.scatter import (
    LocalScatter,
    check_counts,
    check_kernel_count,
    resolve_kernels,
    scale_sums,
)
from spbss_ext._steps.whitening import Whitening, square_roots, whiten

from .record import Estimator

VARIANTS = ("sd", "jd", "sjd")


def grid_cells(coords: Array, counts: list[int]) -> Integers:
    """Number the cells of an even split of the bounding box. A border belongs to the upper one."""
    cells = np.zeros(len(coords), np.int64)
    for axis, count in zip(coords.T, counts, strict=True):
        low, high = axis.min(), axis.max()
        slack = 4 * EPS * max(abs(low), abs(high))
        position = (axis - low + slack) * (count / ((high - low) or 1))
        cells = cells * count + np.minimum(position.astype(np.int64), count - 1)
    return cells


def block_labels(survey: Survey, blocks: Data) -> tuple[Integers, list[Any]]:
    """Return the number of each row's block, and the name of each block.

    `blocks` holds a label for each row of the input, or a count for each axis.
    """
    d, n = survey.layout.space.dimensions, survey.n_given
    names: list[Any]
    size = unwrap("blocks", blocks).size
    if size == n:
        check_aligned("blocks", row_labels(blocks), "X", survey.index)
        labels, names = as_labels("blocks", blocks, n)
        labels = labels if survey.kept is None else labels[survey.kept]
        if labels.min() < 0:
            row = survey.row_name(int(labels.argmin()))
            raise ValueError(f"blocks has a missing label at {row}; give each row one")
    elif size == d:
        counts = [whole_number("each count in blocks", c, 1) for c in np.ravel(blocks)]
        if math.prod(counts) > MAX_KERNELS:
            raise ValueError(f"blocks={counts} exceeds the limit of {MAX_KERNELS} blocks")
        labels, names = grid_cells(survey.layout.coords, counts), list(np.ndindex(*counts))
    else:
        raise ValueError(
            f"blocks has shape {np.shape(blocks)}, but must be {d} counts, one for each axis, "
            f"or {n} labels, one for each row"
        )
    return labels, names


def _rows_by_block(survey: Survey, blocks: Data, r: int) -> list[Integers]:
    """Return the row numbers of each block that is not empty.

    A block with no more rows than the r variables is refused, since its covariance matrix would be
    singular.
    """
    labels, names = block_labels(survey, blocks)
    sizes = np.bincount(labels, minlength=len(names))
    if too_small := [
        f"{names[b]} has {sizes[b]}" for b in np.flatnonzero((sizes > 0) & (sizes <= r))
    ]:
        raise ValueError(
            f"a block needs more rows than the {r} variables, but block {listing(too_small, 4)}; "
            "use fewer blocks, or labels that join the small ones"
        )
    if empty := [names[b] for b in np.flatnonzero(sizes == 0)]:
        warn(f"block {listing(empty, 6)} is empty and is left out")
    order = np.argsort(labels.astype(np.min_scalar_type(len(names))), kind="stable")
    return [rows for rows in np.split(order, np.cumsum(sizes)) if len(rows)]


def _block_matrices(
    block: Survey, white: Whitening, variant: str, kernels: tuple[Kernel, ...]
) -> LocalScatter:
    """Return one block's matrices of the whitened rows, and each kernel's number of pairs.

    The first matrix holds the second moments: about the block's own mean for "sd", and otherwise
    about the mean of all rows. The kernels' local covariances follow, about the block's own mean.
    """
    total, products = block.moments(white.mean, white.forward.T)
    block_mean = total / block.n
    centred = products - block.n * np.outer(block_mean, block_mean)
    moments = (centred if variant == "sd" else products)[None] / (block.n - 1)
    if not kernels:
        return LocalScatter(moments, np.zeros(0, np.int64))
    sums = block.pair_sums(
        kernels, SumRequest(white.mean + white.backward @ block_mean, white.forward.T)
    )
    local = scale_sums(sums, kernels, "covariance", centred / block.n, block)
    return LocalScatter(np.concatenate([moments, local[:, 0]]), sums.counts.astype(np.int64))


@public()
@keeps_warnings
def nonstationary_sbss(
    coords: Data,
    X: Data,
    blocks: Data,
    *,
    variant: str = "jd",
    kernels: Kernels | None = None,
    n_components: int | None = None,
    pca: int | None = None,
    metric: Metric = "euclidean",
    time: Data = None,
    groups: Data = None,
    transform: TransformName = None,
    nan_policy: NanPolicy = "raise",
    tol: float = TOL,
    max_sweeps: int = MAX_SWEEPS,
    n_threads: int | None = None,
    progress: bool = False,
) -> SBSSResult:
    """Separate sources by how their variances differ between blocks of the domain.

    Args:
        coords, X: as for `jd_sbss`.
        blocks: a count for each axis, to split the bounding box evenly, or a label for each row.
        variant: ``"sd"`` diagonalises the covariances of exactly two blocks. ``"jd"`` whitens all
            the data and diagonalises each block's second moments. ``"sjd"`` adds each block's
            local covariances, which follow its second moments in `diagonalized`.
        kernels: those of ``"sjd"``; by default ``"auto"``.
        n_components, pca, metric, time, groups, transform: as for `jd_sbss`.
        nan_policy, tol, max_sweeps, n_threads, progress: likewise.

    Returns:
        An `SBSSResult`.

    Example:
        >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
        >>> Z = np.random.default_rng(1).normal(size=(900, 2)) * np.exp(coords / 10)
        >>> mixing = np.array([[1, 2], [3, 1]])
        >>> sb.mdi(sb.nonstationary_sbss(coords, Z @ mixing.T, (2, 2)).unmixing, mixing) < 0.2
        True
    """
    one_of("variant", variant, VARIANTS)
    if kernels is not None and variant != "sjd":
        raise ValueError(f"variant={variant!r} uses no kernels; choose 'sjd', or leave them out")
    return NONSTATIONARY.run(locals())


def nonstationary_fit(survey: Survey, options: Options) -> SBSSResult:
    """Do the work of `nonstationary_sbss` on input that has been converted."""
    blocks, variant, kernels = options.own["blocks"], options.own["variant"], options.kernels
    n_leading = check_components(options.n_components, survey)
    if variant == "sjd" and kernels is not None:
        check_kernel_count(kernels, survey.values.shape[1])
    white = whiten(survey)
    block_rows = _rows_by_block(survey, blocks, len(white.forward))
    min_blocks = 1 if variant == "sjd" else 2
    if len(block_rows) < min_blocks or (variant == "sd" and len(block_rows) > 2):
        need = "exactly" if variant == "sd" else "at least"
        raise ValueError(
            f"variant={variant!r} needs {need} two blocks with rows, not {len(block_rows)}"
        )
    block_kernels = (
        () if variant != "sjd" else resolve_kernels("auto" if kernels is None else kernels, survey)
    )
    check_size(len(white.forward), len(block_rows) * (1 + len(block_kernels)))

    parts = [
        _block_matrices(survey.take(rows), white, variant, survey.restrict(block_kernels, rows))
        for rows in block_rows
    ]
    matrices = np.concatenate([part.matrices for part in parts])
    counts = np.sum([part.pair_counts for part in parts], axis=0)
    check_counts(block_kernels, counts, survey)
    if variant == "sd":  # the first block whitens, and the second is diagonalised
        try:
            forward, backward = square_roots(matrices[0])
        except np.linalg.LinAlgError:
            raise ValueError(
                "the columns of X are linearly dependent in the first block; use variant='jd'"
            ) from None
        white, matrices = white.then(forward, backward), forward @ matrices[1:] @ forward

    # The result records the blocks if they are counts for the axes. Labels are data.
    are_labels = unwrap("blocks", blocks).size == survey.n_given
    shape = None if are_labels else [int(count) for count in np.ravel(blocks)]
    options = options.with_own(variant=variant, counts=options.own.get("counts", shape))
    problem = Problem(white, LocalScatter(matrices, counts), block_kernels, options)
    return solve(survey, keep_leading(problem, n_leading, survey))


NONSTATIONARY = Estimator(
    "nonstationary_sbss", "nonstationary", nonstationary_sbss, nonstationary_fit, refits_folds=False
)
