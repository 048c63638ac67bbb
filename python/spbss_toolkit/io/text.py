"""This module reads tables of text: delimited files and GSLIB files, perhaps compressed.

The bytes are decoded to UTF-8. The separator, the header and the decimal mark are then inferred
from a sample of the lines, and pandas parses the rows.
"""

import bz2
import codecs
import contextlib
import csv
import gzip
import io
import itertools
import lzma
import math
import mmap
import re
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spbss_ext._base.checks import listing, require, whole_number
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import EAST, NORTH, direction
from spbss_ext._input.nodata import SAMPLE_ROWS

from . import cells as cells
from .layout import Row, find_header, headings_of
from .request import RawTable, ReadOptions, inflation_limit, too_inflated
from .typed import read_as_sampled

if TYPE_CHECKING:
    from pandas import DataFrame

COMPRESSED: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_CHUNK = 2**24
SAMPLE_BYTES = 1 << 20
# What other scripts become in Windows-1252, and Western words seldom hold: four letters or signs
# beyond ASCII in a row, or two Japanese characters, each of which starts with a punctuation mark.
_GARBLED = re.compile(r"([^\0-\xa0])(?!\1{3})[^\0-\xa0]{3,}|(?:[‚ƒ„†‡ˆ‰‹‘’“”•˜™›][^\0-?]){2,}")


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
    assumed = None
    raw = _decompress(path) if path.suffix.lower() in COMPRESSED else path.read_bytes()
    if encoding or not raw.isascii() or b"\0" in raw[:1000]:
        try:
            text, assumed = _decode(raw, encoding)
            raw = text.lstrip("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            if not encoding and re.search(rb"[\0-\x08]", raw[:4096]):
                raise _not_text() from error
            raise ValueError(f"its text cannot be decoded ({error}); give encoding=") from error
    raw = raw.rstrip(b"\0\x1a")
    if b"\0" in raw:
        raise _not_text()
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if assumed and (garbled := _GARBLED.search(text)):
        warn(
            f"{path.name} is not UTF-8, so {assumed} was assumed, which gives words such as "
            f"{garbled[0][:20]!r}; name the right one, such as with encoding='cp1251'",
            DataWarning,
        )
    return raw, assumed


def _not_text() -> ValueError:
    return ValueError("it is not a text table; the formats are told by the file's suffix")


def _decode(raw: bytes, encoding: str | None) -> tuple[str, str | None]:
    """Decode by the given encoding, or else by the byte order mark or the pattern of zero bytes.

    Text with neither is UTF-8 if it can be, and Windows-1252 otherwise. The name of that guess is
    returned too.
    """
    if encoding:
        return raw.decode(encoding), None
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32"), None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16"), None
    even, odd = raw[:1000:2].count(0), raw[1:1000:2].count(0)
    if max(even, odd) > len(raw[:1000]) / 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le"), None
    try:
        return raw.decode("utf-8"), None
    except UnicodeDecodeError:
        return raw.decode("cp1252"), "Windows-1252"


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

    return max("\t;|, ", key=score)


def read_text(path: Path, request: ReadOptions) -> RawTable:
    """Parse a file. pandas reads a large one that needs no decoding faster from its path."""
    if (
        not request.encoding
        and path.suffix.lower() not in COMPRESSED
        and path.stat().st_size > SAMPLE_BYTES
    ):
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            head = data[: 2 * SAMPLE_BYTES].replace(b"\r\n", b"\n")[: SAMPLE_BYTES + 1]
            plain = data.find(b"\0") < 0 and b"\r" not in head and data[-1:] != b"\x1a"
        if plain and not head.startswith(codecs.BOM_UTF8):
            with contextlib.suppress(UnicodeDecodeError):
                codecs.utf_8_decode(head, "strict", False)
                return parse(head, request, path)
    raw, assumed = read_utf8(path, request.encoding)
    return replace(parse(raw, request), assumed_encoding=assumed)


@dataclass(frozen=True)
class _Body:
    """This class locates the rows below the header, which may have to be parsed twice.

    The `source` is the text itself, or the path of a file that needs no decoding. It is `padded` if
    spaces follow the separators.
    """

    source: bytes | Path
    skip: int  # lines
    sep: str
    names: list[str]
    padded: bool
    first_width: int  # no less than the number of fields in the first row

    def read(self, decimal: str | None, types: dict[int, Any], verbatim: list[int]) -> "DataFrame":
        """Parse the rows, as the given `types` and otherwise as whatever pandas finds.

        In `verbatim` columns, words such as NA are text like any other.
        """
        pd = require("pandas", "cli")
        direct = isinstance(self.source, Path)
        stream = io.BytesIO(b"" if isinstance(self.source, Path) else self.source)
        for _ in range(self.skip):
            stream.readline()
        width = len(self.names)
        try:
            # pandas would warn of a first row that is too long, and of a column whose parts differ
            # in type. Filters of warnings belong to the whole process, so neither may happen.
            frame = pd.read_csv(
                self.source if direct else stream,
                skiprows=self.skip if direct else None,
                compression=None,
                sep=r"\s+" if self.sep == " " else self.sep,
                names=range(max(width, self.first_width)),
                index_col=False,
                low_memory=len(types) >= max(width, self.first_width),
                decimal=decimal or ".",
                dtype=dict.fromkeys(verbatim, str) | types,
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
            where = f"line {int(at[1]) + (0 if direct else self.skip)}" if at else "a row"
            raise ValueError(
                f"{where} does not have the {width} fields of the header, split at "
                f"{self.sep!r}; look for a stray separator or quote, or give sep="
            ) from error
        frame.columns = self.names
        return frame


def parse(raw: bytes, request: ReadOptions, path: Path | None = None) -> RawTable:
    """Return the table in UTF-8 text. With a `path`, `raw` is only the start of that file."""
    lines = [f"{line}\n" for line in raw[:SAMPLE_BYTES].decode(errors="ignore").split("\n")]
    lines = lines[:-1] if len(lines) > 1 and (path or len(raw) > SAMPLE_BYTES) else lines
    declared = re.fullmatch(r'"?sep=([^\w\s"]|\t)"?\s*', lines[0])
    header: Row | None
    skipped: list[str] = []
    if gslib := GslibHeader.of(lines):
        header, skip, sep = gslib.names, gslib.length, " "
        rows = [row for _, row in _split(lines[skip:], sep)]
    elif request.grid_shape is not None:
        raise ValueError("grid_shape= is for GSLIB files, and this is not one")
    else:
        sep = request.sep or (declared[1] if declared else _separator(lines))
        numbered = [row for row in _split(lines, sep) if row[0] > 1 or not declared]
        if not numbered:
            raise ValueError("it is empty")
        top = find_header([row for _, row in numbered])
        header, first, skipped = top.headings, top.first_data_row, top.skipped
        skip = numbered[first - 1][0] if first else int(bool(declared))
        rows = [row for _, row in numbered[first:]]
    if not rows:
        raise ValueError("it has headings but no rows of numbers")

    width = max(len(header or rows[0]), *(len(row) for row in rows if not row[-1]), 0)
    names = headings_of(header, width)
    source: bytes | Path = raw
    if path is not None:
        quoted = any(line.count('"') % 2 for line in lines[:skip])
        source = read_utf8(path, None)[0] if quoted else path
    padded = any(f"{sep} " in line for line in lines[skip : skip + SAMPLE_ROWS])
    first_line = next((line for line in lines[skip:] if line.strip(" \n")), "")
    first_width = max(len(rows[0]), len(first_line.split(None if sep == " " else sep)))
    table = _with_decimal_mark(_Body(source, skip, sep, names, padded, first_width), rows, request)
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
    frame = None
    if isinstance(body.source, Path) and not ambiguous:
        identifiers = [j for j in verbatim if not request.is_named_text(body.names[j])]
        frame = read_as_sampled(
            partial(body.read, decimal, verbatim=verbatim), columns, verbatim, identifiers
        )
    if frame is None:
        frame = body.read(decimal, dict.fromkeys(ambiguous, str), verbatim)
    if not marks and decimal is None:  # the evidence may come after the sample
        texts = (frame.iloc[:, j] for j in sample if frame.dtypes.iloc[j].kind == "O")
        if "," in cells.decimal_marks(map(cells.distinct_texts, texts)):
            frame = body.read(None, dict.fromkeys(sample, str), verbatim)
            marks = cells.decimal_marks(cells.distinct_texts(frame.iloc[:, j]) for j in sample)
            decimal = cells.prevailing_mark(marks)
    return RawTable(frame, decimal, ambiguous_points=decimal is None and bool(marks))
