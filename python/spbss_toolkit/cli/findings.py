"""What spbss fit finds out beyond the fit itself, for its report.

That is which of the file's other columns each component follows and, where little holds, what the
factor method would give.
"""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.types import Array, Integers
from spbss_ext._base.warnings import silenced
from spbss_ext._result import SBSSResult

from ..estimators.factor import FACTOR
from ..fields.neighbors import compact_parts
from ..io.scenes import Scene
from ..stability.assessment import Stability, findings
from .arguments import parse
from .estimation import assess, estimate, keywords_of
from .input_table import InputTable
from .messages import command_line, flag_words

if TYPE_CHECKING:
    from pandas import Series

FAINTLY, CLOSELY = 0.3, 0.7  # the correlations from which a column is named, and pointed out
NEARLY_AS_WELL = 0.05  # by which a column of fewer labels may fall short, and still be named
MAX_CODES = 50  # distinct whole numbers that are taken for labels
ROWS_PER_LABEL, MIN_ROWS = 5, 20
FALSE_LINKS = 1e-4  # the share of unrelated columns and components that may seem related
BEYOND_AREAS = 0.5  # of what as many compact areas leave unexplained, which many labels may leave
LITTLE = 3  # stable components of several variables; with fewer, the factor method is tried


@dataclass(frozen=True)
class Link:
    """A column of the file that is no variable, and its correlation with a component."""

    column: str
    correlation: float

    def __str__(self) -> str:
        return f"{self.column} ({self.correlation:.2f})"


@dataclass(frozen=True)
class FactorTrial:
    """The factor method's fit of the same table, and the command line that gives it."""

    fit: SBSSResult
    stability: Stability
    links: Sequence[Link | None]
    command: str


@dataclass(frozen=True)
class FitOutcome:
    """This is what spbss fit found, with the data and the warnings that its report needs."""

    fit: SBSSResult
    data: InputTable | Scene
    n_signals: int | None
    stability: Stability | None
    warnings: list[str]
    links: Sequence[Link | None] = ()
    trial: FactorTrial | None = None


def links_of(fit: SBSSResult, data: InputTable) -> list[Link | None]:
    """Find the column that each component follows most. Without other columns the list is empty.

    A batch is nested in its campaign, and so explains a little more. The campaign is the likelier
    cause, so among columns that do nearly as well, that with the fewest labels is named.
    """
    used = np.isfinite(fit.sources[:, 0]) & (True if fit.outliers is None else ~fit.outliers)
    sources, sites = fit.sources[used], data.coords.values[used]
    measured = {
        name: _correlations(column[used], sources, sites) for name, column in data.others.items()
    }
    found = sorted(
        ((*each, str(name)) for name, each in measured.items() if each), key=lambda f: f[0]
    )
    if not found:
        return []
    correlations = np.array([values for _, values, _ in found])
    best = correlations.max(axis=0)
    chosen = (correlations >= np.maximum(best - NEARLY_AS_WELL, FAINTLY)).argmax(axis=0)
    return [
        Link(found[k][2], float(correlations[k, j])) if best[j] >= FAINTLY else None
        for j, k in enumerate(chosen)
    ]


def _correlations(column: "Series", sources: Array, sites: Array) -> tuple[int, Array] | None:
    """Return a column's number of values and its |r| with each source, or None if it has no say.

    Labels are scored by their means. What chance could give counts as 0, and what it gives on
    average is taken off the rest.
    """
    from scipy.special import betaincinv

    pd = require("pandas", "cli")
    known = column.notna().to_numpy()
    column, sources = column[known], sources[known]
    codes, distinct = pd.factorize(column)
    n, count = len(codes), len(distinct)
    if n < MIN_ROWS or count < 2:
        return None
    sources = sources - sources.mean(axis=0)
    sources /= np.maximum(np.linalg.norm(sources, axis=0), 1e-300)
    numbers = pd.to_numeric(pd.Series(distinct), errors="coerce").to_numpy(float, na_value=np.nan)
    can_label = count * ROWS_PER_LABEL <= n
    are_codes = can_label and count <= MAX_CODES and (numbers == np.round(numbers)).all()
    floor: Array | float = 0  # the share of a source that proves nothing
    if np.isfinite(numbers).all() and not are_codes:
        scaled = numbers[codes] / np.abs(numbers).max()  # a label such as 22E299 must not overflow
        centred = scaled - scaled.mean()
        explained, parameters = (centred @ sources) ** 2 / (centred @ centred or 1), 2
    elif can_label:
        # Rare labels are pooled, since one of them could hold a source's few extreme rows.
        codes = np.where(np.bincount(codes)[codes] < ROWS_PER_LABEL, -1, codes)
        pooled, codes = np.unique(codes, return_inverse=True)
        explained, parameters = _between_labels(codes, sources), max(2, len(pooled))
        if parameters > MAX_CODES:  # any such number of small areas explains a smooth field
            by_area = _between_labels(compact_parts(sites[known], parameters), sources)
            floor = 1 - BEYOND_AREAS * (1 - by_area)
    else:
        return None
    by_chance = betaincinv((parameters - 1) / 2, (n - parameters) / 2, 1 - FALSE_LINKS)
    is_real = explained > np.maximum(by_chance, floor)
    unexplained = (1 - explained) * (n - 1) / (n - parameters)
    return count, np.sqrt(np.maximum(1 - unexplained, 0)) * is_real


def _between_labels(codes: Integers, sources: Array) -> Array:
    """Return the sum of squares that the labels' means explain in each centred source."""
    sums = np.array([np.bincount(codes, source) for source in sources.T])
    return sums**2 @ (1 / np.bincount(codes))


def try_factors(args: Namespace, data: InputTable, held: Stability | None) -> FactorTrial | None:
    """Fit the factor method if little holds among many variables, and else return None."""
    if held is None or not held._suits_factors or len(findings(held)) >= LITTLE:
        return None
    words = ["fit", str(args.file), *_factor_options(args), "--out", str(args.out / "factor")]
    options = Namespace(**(vars(args) | vars(parse(words))))
    try:
        with silenced():  # the first fit has given those about the data
            fit = estimate(options, data)
            stability = assess(options, fit, data)
    except ValueError:
        return None
    command = command_line(["spbss", *words])
    return FactorTrial(fit, stability, links_of(fit, data), command) if stability else None


def _factor_options(args: Namespace) -> list[str]:
    """Return the options that read the table as before, and fit it by the factor method."""
    defaults = vars(parse(["fit", "FILE", "--out", "DIR"]))
    dropped = {"file", "out", "json", "n_components", "align", "block_column"}
    dropped.update(name for name in keywords_of(args) if not FACTOR.takes(name))
    options = {k: v for k, v in vars(args).items() if k not in dropped and v != defaults[k]}
    if args.block_column and not args.columns:
        options["exclude"] = [*(args.exclude or ()), args.block_column]
    options["method"] = FACTOR.label
    return [word for name, value in options.items() for word in flag_words(name, value)]
