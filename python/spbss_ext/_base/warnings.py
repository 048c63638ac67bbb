"""The package's warning classes, and the functions that give a warning and keep a record of it."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeVar

from .pickling import PACKAGES, PublicClass

P = ParamSpec("P")
Model = TypeVar("Model")


class SBSSWarning(UserWarning, metaclass=PublicClass):
    """The base of every warning that this package gives."""


class RankWarning(SBSSWarning):
    """Columns are constant, dependent or closed, so there are fewer components than columns.

    A combination of standardised columns is dropped if it varies by no more than its rounding
    error, in binary or in the digits given, or by less than 1e-7 (1e-13 for differences and
    `robust_sbss`).
    """


class KernelWarning(SBSSWarning):
    """The kernels may not suit the data.

    One among others holds no pair, one is too fine for the precision of the coordinates, all lie
    within tight clusters, or a single one puts a signal last.
    """


class DataWarning(SBSSWarning):
    """The data may not be what it is taken for, or cells of a file were replaced or skipped.

    The causes include codes for no data, degrees taken for lengths, row labels that differ, copied
    rows, the detection limits of two campaigns, rows or sites that form a population of their own,
    groups with levels of their own, 10 or more variables with under five rows each, variables that
    need a logarithm, fields that noise leaves undecided, a batch unlike the rows of the fit,
    targets far from the samples, samples that contradict or decide a model, and predictions whose
    mean or range does not suit the samples.
    """


class ConvergenceWarning(SBSSWarning):
    """An iteration stopped before it met its tolerance."""


_SILENCED = ContextVar("silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Give none of our warnings in this thread, for fits that are only a means to another result.

    `warnings.catch_warnings` would change the filters of the whole process.
    """
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def is_silenced() -> bool:
    return _SILENCED.get()


class _Record(NamedTuple):
    warnings: list[SBSSWarning]
    quiet: bool


_RECORD: ContextVar[_Record | None] = ContextVar("record", default=None)


@contextmanager
def recorded(*, quiet: bool = False) -> Iterator[list[SBSSWarning]]:
    """Collect this thread's warnings, which no outer record sees. Unless `quiet`, give them too."""
    token = _RECORD.set(record := _Record([], quiet))
    try:
        yield record.warnings
    finally:
        _RECORD.reset(token)


def keeps_warnings(estimator: Callable[P, Model]) -> Callable[P, Model]:
    """Make an estimator put the warnings of each call in its result's attribute `warnings`."""

    @functools.wraps(estimator)
    def fit(*arguments: P.args, **options: P.kwargs) -> Model:
        with recorded() as given:
            model = estimator(*arguments, **options)
        object.__setattr__(model, "warnings", tuple(given))  # it is frozen, but still ours alone
        return model

    return fit


def warn(message: str, category: type[SBSSWarning] = SBSSWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    if is_silenced():
        return
    if record := _RECORD.get():
        record.warnings.append(category(message))
        if record.quiet:
            return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
