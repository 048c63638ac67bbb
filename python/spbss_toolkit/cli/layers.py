"""The maps that spbss predict writes. They come a few at a time, so many take no more memory."""

import itertools
import math
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np

from spbss_ext._base.checks import probability, whole_number
from spbss_ext._base.types import Array, Mask

from ..io.cells import find_column
from ..prediction.prediction import Prediction

PART_ENTRIES = 2**22


@dataclass(frozen=True)
class Layers:
    """Which were asked for."""

    variables: Sequence[str]
    errors: bool
    quantiles: list[float]
    thresholds: list[tuple[str, float]]
    realizations: int

    @classmethod
    def of(cls, args: Namespace, variables: Sequence[str]) -> "Layers":
        levels = (probability("each of --quantiles", q) for q in args.quantiles or ())
        limits = (_threshold(text, variables) for text in args.exceed or ())
        count = args.realizations
        count = 0 if count is None else whole_number("--realizations", count, 1, 10**6)
        return cls(
            variables, not args.idw, [*dict.fromkeys(levels)], [*dict.fromkeys(limits)], count
        )

    @property
    def names(self) -> list[str]:
        """In the order of `values`."""
        early = ["", *["_std"] * self.errors, *(f"_q{q:.12g}" for q in self.quantiles)]
        return [
            *(name + suffix for suffix in early for name in self.variables),
            *(f"{name}_above_{limit:.12g}" for name, limit in self.thresholds),
            *(f"{name}_sim{i + 1}" for i in range(self.realizations) for name in self.variables),
        ]

    def values(self, found: Prediction, realizations: Iterable[Array]) -> Iterator[Array]:
        yield found.mean
        if found.std is not None:
            yield found.std
        yield from map(found.quantile, self.quantiles)
        for name, limit in self.thresholds:
            yield found.exceedance({name: limit})[:, [self.variables.index(name)]]
        yield from realizations


def _threshold(text: str, variables: Sequence[str]) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        limit = float(value)
    except ValueError:
        limit = math.nan
    if not name or not math.isfinite(limit):
        raise ValueError(f"--exceed takes NAME=VALUE, such as {variables[0]}=50, not {text!r}")
    return find_column(name, variables), limit


class Spool:
    """Takes blocks of columns for the locations `inside`, and gives back rows for all locations."""

    def __init__(self, file: IO[bytes], inside: Mask, blocks: Iterable[Array]) -> None:
        self.file, self.inside = file, inside
        self.widths = []
        for block in blocks:
            file.write(np.ascontiguousarray(block).data)
            self.widths.append(block.shape[1])

    def parts(self) -> Iterator[Array]:
        m, width, done = int(self.inside.sum()), sum(self.widths), 0
        step = max(1, PART_ENTRIES // width)
        firsts = [0, *itertools.accumulate(self.widths)]
        for begin in range(0, len(self.inside), step):
            inside = self.inside[begin : begin + step]
            rows, count = np.full((len(inside), width), np.nan), int(inside.sum())
            for first, end in itertools.pairwise(firsts):
                self.file.seek(8 * (first * m + done * (end - first)))
                block = np.frombuffer(self.file.read(8 * count * (end - first)))
                rows[inside, first:end] = block.reshape(count, end - first)
            done += count
            yield rows
