"""This module reads tables of text: delimited files and GSLIB files, perhaps compressed.

The bytes are decoded to UTF-8. The separator, the header and the decimal mark are then inferred
from a sample of the lines, and pandas parses the rows.
"""

import bz2
import csv
import gzip
import io
import itertools
import lzma
import math
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spbss_ext._base.checks import listing, require, whole_number
from spbss_ext._input.coords import EAST, NORTH, direction
from spbss_ext._input.nodata import SAMPLE_ROWS

from . import cells as cells
from .aligned import has_typed_tabs, with_tabs
from .layout import Row, find_header, headings_of
from .request import RawTable, ReadOptions, inflation_limit, too_inflated

if TYPE_CHECKING:
    from pandas import DataFrame

COMPRESSED: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_CHUNK = 2**24
SAMPLE_BYTES = 1 << 20
_NO_BREAK_SPACE = "\N{NO-BREAK SPACE}".encode()
# Among all code pages, a table with few words is more often misread than not.
NARROW, WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def _decompress(path: Path) -> bytes:
    """Return the contents of a compressed file, refusing one that grows beyond the limit."""
    parts: list[bytes] = []
    try:
        with path.open("rb") as packed, COMPRESSED[path.suffix.lower()].open(packed) as file:
            while part := file.read(_CHUNK):
                if len(parts) * _CHUNK > inflation_limit(packed.tell()):
                    raise too_inflated()
                parts.append(part)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"it cannot be decompressed ({error})") from error
    return b"".join(parts)


def read_utf8(path: Path, encoding: str | None) -> tuple[bytes, str | None]:
    """Return a text file as UTF-8 with plain line ends, and its encoding if that is a guess."""
    raw = _decompress(path) if path.suffix.lower() in COMPRESSED else path.read_bytes()
    try:
        text, assumed = (raw.decode(encoding), None) if encoding else _decoded(raw)
        raw = text.lstrip("\ufeff").rstrip("\0\x1a").encode()
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"its text cannot be decoded ({error}); give encoding=") from error
    if b"\0" in raw:
        raise ValueError("it is not a text table; the formats are told by the file's suffix")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw, assumed


def _decoded(raw: bytes) -> tuple[str, str | None]:
    """Decode with charset_normalizer, whose measure of mess is made for prose and not for tables.

    So no match is refused for its mess, and UTF-8 comes first: the library alone would garble a
    heading such as δ18O. In a wide encoding, the line ends have zero bytes.
    """
    is_wide = re.search(rb"\0[\r\n]|[\r\n]\0", raw[:SAMPLE_BYTES].rstrip(b"\0"))
    detect = require("charset_normalizer", "cli").from_bytes
    matches = detect(raw, cp_isolation=WIDE if is_wide else NARROW, threshold=math.inf)
    if (match := max(matches, key=lambda each: each.encoding == "utf_8", default=None)) is None:
        raise UnicodeError("it is not a text table in UTF-8, UTF-16 or Windows-1252")
    return str(match), "Windows-1252" if match.encoding == "cp1252" else None


@dataclass(frozen=True)
class GslibHeader:
    """A GSLIB (Geo-EAS) header holds a title, the number of columns, and then a name on each line.

    In a grid file the number of columns is followed by nx, ny and nz, and perhaps by the first
    cell's centre and the cell sizes. Its rows have x fastest, and no coordinates.
    """

    names: list[str]
    length: int  # of the header, in lines
    grid: list[float]  # what follows the number of columns

    @classmethod
    def of(cls, lines: list[str]) -> "GslibHeader | None":
        """Return the header with which these lines start, or None if they are not GSLIB."""
        words = lines[1].split() if len(lines) >= 4 else []
        if not (
            words and re.fullmatch(r"[0-9]{1,6}", words[0]) and all(map(cells.is_number, words))
        ):
            return None
        count = int(words[0])
        names = [cells.tidy(line) for line in lines[2 : 2 + count]]
        first = next((line.split() for line in lines[2 + count :] if line.strip()), [])
        if len(first) != count or all(cells.is_number(name.partition(" ")[0]) for name in names):
            return None
        return cls(names, 2 + count, [cells.to_number(word, ".") for word in words[1:]])

    def placed(self, raw: RawTable, grid_shape: Sequence[int] | None) -> RawTable:
        """Return the table with coordinates, if the header or the user gives a grid's shape."""
        frame = raw.frame
        header_sizes = [int(size) for size in self.grid[:3] if size.is_integer() and size > 0]
        has_sizes = len(header_sizes) == len(self.grid[:3]) >= 2
        if {EAST, NORTH} <= set(map(direction, self.names)) and grid_shape is None:
            return raw
        if grid_shape is not None:
            if len(grid_shape) not in (2, 3):
                raise ValueError(f"grid_shape= takes two or three sizes, not {list(grid_shape)}")
            sizes = [whole_number("each size in grid_shape", size, 1) for size in grid_shape]
        elif has_sizes and math.prod(header_sizes) > 1:
            sizes = header_sizes
        else:
            return raw
        sizes = sizes[:2] if sizes[2:] == [1] else sizes
        if (n := math.prod(sizes)) != len(frame):
            several = "; keep one realisation" if len(frame) % n == 0 else ""
            raise ValueError(
                f"a grid of {' x '.join(map(str, sizes))} has {n} cells, but there are "
                f"{len(frame)} rows{several}"
            )
        axes = list("xyz"[: len(sizes)])
        if taken := [name for name in axes if name in frame]:
            raise ValueError(f"it has the columns {listing(taken)} already; leave out grid_shape=")
        geometry = self.grid[3:9] if len(self.grid) >= 9 else [0, 0, 0, 1, 1, 1]
        for j, cell in enumerate(np.unravel_index(np.arange(n), sizes, order="F")):
            frame.insert(j, axes[j], geometry[j] + geometry[3 + j] * cell)
        return replace(raw, coords=axes)


def _split(lines: list[str], sep: str) -> list[tuple[int, Row]]:
    """Return the first rows that are not blank, each with the number of lines up to its end."""
    reader = csv.reader(
        (line.replace("\t", " ").strip() if sep == " " else line for line in lines),
        delimiter=sep,
        skipinitialspace=True,
    )
    rows = ((reader.line_num, cells.tidy_row(row)) for row in reader)
    try:
        return list(itertools.islice((row for row in rows if any(row[1])), SAMPLE_ROWS))
    except csv.Error:
        return []


def _separator(lines: list[str]) -> str:
    """Choose the separator that gives rows of one width, with numbers in most cells."""

    text = "".join(lines)

    def score(sep: str) -> float:
        if sep not in text and not (sep == " " and "\t" in text):
            return 0
        rows = [row for _, row in _split(lines, sep)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            return 0
        ((width, count),) = widths.most_common(1)
        body = [row for row in rows if len(row) == width]
        numbers = sum(cells.is_measurement(cell) for row in body[-20:] for cell in row)
        headed = any(sum(map(cells.is_word, row)) > width / 2 for row in body[:10])
        share = (numbers + 1) / (width * len(body[-20:]))
        # Commas also stand in numbers and spaces in text, so those need better evidence.
        return share * count / len(rows) * (1 + headed) * {",": 0.9, " ": 0.5}.get(sep, 1)

    best = max("\t;|, ", key=score)
    is_typed = best == "\t" and has_typed_tabs([row for _, row in _split(lines, best)])
    return " " if is_typed else best


def read_text(path: Path, request: ReadOptions) -> RawTable:
    raw, assumed = read_utf8(path, request.encoding)
    return replace(parse(raw, request), assumed_encoding=assumed)


@dataclass(frozen=True)
class _Body:
    """This class locates the rows below the header, which may have to be parsed twice."""

    raw: bytes
    skip: int  # lines
    sep: str
    names: list[str]
    padded: bool  # whether spaces follow the separators
    first_width: int  # no less than the number of fields in the first row

    def read(self, decimal: str | None, as_text: Iterable[int], verbatim: list[int]) -> "DataFrame":
        """Parse the rows, and leave some columns `as_text`. pandas finds the types of the rest.

        In `verbatim` columns, words such as NA are text like any other.
        """
        pd = require("pandas", "cli")
        stream = io.BytesIO(self.raw)
        for _ in range(self.skip):
            stream.readline()
        width = len(self.names)
        try:
            # pandas would warn of a first row that is too long, and of a column whose parts differ
            # in type. Filters of warnings belong to the whole process, so neither may happen.
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if self.sep == " " else self.sep,
                names=range(max(width, self.first_width)),
                index_col=False,
                low_memory=False,
                decimal=decimal or ".",
                dtype=dict.fromkeys([*verbatim, *as_text], str),
                na_values={
                    j: cells.MISSING if j < width and j not in verbatim else [""]
                    for j in range(max(width, self.first_width))
                },
                keep_default_na=False,
                skipinitialspace=self.padded,
            )
            if frame.shape[1] > width:
                if frame.iloc[:, width:].notna().any(axis=None):
                    raise pd.errors.ParserError("a row is too long")
                frame = frame.drop(columns=frame.columns[width:])
        except pd.errors.ParserError as error:
            at = re.search(r"line (\d+)", str(error))
            where = f"line {int(at[1]) + self.skip}" if at else "a row"
            raise ValueError(
                f"{where} does not have the {width} fields of the header, split at "
                f"{self.sep!r}; look for a stray separator or quote, or give sep="
            ) from error
        frame.columns = self.names
        return frame


def parse(raw: bytes, request: ReadOptions) -> RawTable:
    """Return the table in UTF-8 text."""
    lines = [f"{line}\n" for line in raw[:SAMPLE_BYTES].decode(errors="ignore").split("\n")]
    lines = lines[:-1] if len(lines) > 1 and len(raw) > SAMPLE_BYTES else lines
    declared = re.fullmatch(r'"?sep=([^\w\s"]|\t)"?\s*', lines[0])
    header: Row | None
    skipped: list[str] = []
    header_line = None
    if gslib := GslibHeader.of(lines):
        header, skip, sep = gslib.names, gslib.length, " "
        rows = [row for _, row in _split(lines[skip:], sep)]
    elif request.grid_shape is not None:
        raise ValueError("grid_shape= is for GSLIB files, and this is not one")
    else:
        sep = request.sep or (declared[1] if declared else _separator(lines))
        if sep == " " and 2 * _NO_BREAK_SPACE in raw[:SAMPLE_BYTES]:  # as copied from a web page
            return parse(raw.replace(_NO_BREAK_SPACE, b" "), request)
        numbered = [row for row in _split(lines, sep) if row[0] > 1 or not declared]
        if not numbered:
            raise ValueError("it is empty")
        top = find_header([row for _, row in numbered])
        header, first, skipped = top.headings, top.first_data_row, top.skipped
        skip = numbered[first - 1][0] if first else int(bool(declared))
        rows = [row for _, row in numbered[first:]]
        header_line = next((end - 1 for end, row in numbered if row is header), None)
    if not rows:
        raise ValueError("it has headings but no rows of numbers")

    width = max(len(header or rows[0]), *(len(row) for row in rows if not row[-1]), 0)
    names = headings_of(header, width)
    if sep == " " and (tabbed := with_tabs(raw.decode().split("\n"), skip, width, header_line)):
        return replace(parse(tabbed.encode(), replace(request, sep="\t")), skipped=skipped)
    padded = any(f"{sep} " in line for line in lines[skip : skip + SAMPLE_ROWS])
    first_line = next((line for line in lines[skip:] if line.strip(" \n")), "")
    first_width = max(len(rows[0]), len(first_line.split(None if sep == " " else sep)))
    table = _with_decimal_mark(_Body(raw, skip, sep, names, padded, first_width), rows, request)
    table = replace(table, skipped=skipped)
    return gslib.placed(table, request.grid_shape) if gslib else table


def _with_decimal_mark(body: _Body, rows: list[Row], request: ReadOptions) -> RawTable:
    """Read the rows so that pandas never takes a mark that groups thousands for a decimal one.

    The decimal mark is judged from `rows`, a sample from the top. If that does not settle it, the
    columns that could be misread are returned as text, to be converted one by one.
    """
    verbatim = [j for j, name in enumerate(body.names) if request.keeps_text(name)]
    columns = list(itertools.zip_longest(*rows, fillvalue=""))[: len(body.names)]
    sample = {j: column for j, column in enumerate(columns) if j not in verbatim}
    marks = cells.decimal_marks(sample.values())
    decimal = request.decimal or cells.prevailing_mark(marks)
    ambiguous = []
    if decimal is None:
        ambiguous = [
            j for j, column in sample.items() if marks or cells.may_group_thousands(column)
        ]
    frame = body.read(decimal, ambiguous, verbatim)
    if not marks and decimal is None:  # the evidence may come after the sample
        texts = (frame.iloc[:, j] for j in sample if frame.dtypes.iloc[j].kind == "O")
        if "," in cells.decimal_marks(map(cells.distinct_texts, texts)):
            frame = body.read(None, sample, verbatim)
            marks = cells.decimal_marks(cells.distinct_texts(frame.iloc[:, j]) for j in sample)
            decimal = cells.prevailing_mark(marks)
    return RawTable(frame, decimal, ambiguous_points=decimal is None and bool(marks))
