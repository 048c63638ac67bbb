"""Delimited text: its separator, and the parsing of its rows."""

import codecs
import contextlib
import csv
import io
import itertools
import mmap
import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from spbss_ext._base.checks import require

from . import cells as cells
from .decoding import COMPRESSED, read_utf8
from .gslib import Gslib
from .header import SAMPLE_ROWS, Row, find_header, headings_of
from .request import Found, Request

if TYPE_CHECKING:
    from pandas import DataFrame

SAMPLE_BYTES = 1 << 20


def _split(lines: list[str], sep: str) -> list[tuple[int, Row]]:
    """Return the first rows that are not blank, each with the number of lines up to its end."""
    reader = csv.reader(
        (line.replace("\t", " ").strip() if sep == " " else line for line in lines),
        delimiter=sep,
        skipinitialspace=True,
    )
    rows = ((reader.line_num, [cells.tidy(cell) for cell in row]) for row in reader)
    try:
        return list(itertools.islice((row for row in rows if any(row[1])), SAMPLE_ROWS))
    except csv.Error:
        return []


def _separator(lines: list[str]) -> str:
    """Choose the separator that gives rows of one width, with numbers in most cells."""

    def score(sep: str) -> float:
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


def read_text(path: Path, request: Request) -> Found:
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
    return parse(read_utf8(path, request.encoding), request)


@dataclass(frozen=True)
class _Body:
    """The rows below the header."""

    source: bytes | Path
    skip: int  # lines
    sep: str
    names: list[str]
    padded: bool

    def read(self, decimal: str | None, as_text: list[int], verbatim: list[int]) -> "DataFrame":
        """Parse the rows. In `verbatim` columns, words such as NA are text like any other."""
        pd = require("pandas", "cli")
        direct = isinstance(self.source, Path)
        stream = io.BytesIO(b"" if isinstance(self.source, Path) else self.source)
        for _ in range(self.skip):
            stream.readline()
        width = len(self.names)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", pd.errors.ParserWarning)
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                frame = pd.read_csv(
                    self.source if direct else stream,
                    skiprows=self.skip if direct else None,
                    compression=None,
                    sep=r"\s+" if self.sep == " " else self.sep,
                    names=range(width),
                    index_col=False,
                    decimal=decimal or ".",
                    dtype=dict.fromkeys([*as_text, *verbatim], str),
                    na_values={j: [""] if j in verbatim else cells.MISSING for j in range(width)},
                    keep_default_na=False,
                    skipinitialspace=self.padded,
                )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            at = re.search(r"line (\d+)", str(error))
            where = f"line {int(at[1]) + self.skip * (not direct)}" if at else "a row"
            raise ValueError(
                f"{where} does not have the {width} fields of the header, split at "
                f"{self.sep!r}; look for a stray separator or quote, or give sep="
            ) from error
        frame.columns = self.names
        return frame


def parse(raw: bytes, request: Request, path: Path | None = None) -> Found:
    """Return the table in UTF-8 text. With a `path`, `raw` is only the start of that file."""
    lines = [f"{line}\n" for line in raw[:SAMPLE_BYTES].decode(errors="ignore").split("\n")]
    lines = lines[:-1] if len(lines) > 1 and (path or len(raw) > SAMPLE_BYTES) else lines
    declared = re.fullmatch(r'"?sep=([^\w\s"]|\t)"?\s*', lines[0])
    header: Row | None
    skipped: list[str] = []
    if gslib := Gslib.of(lines):
        header, skip, sep = gslib.names, gslib.length, " "
        rows = [row for _, row in _split(lines[skip:], sep)]
    elif request.grid_shape is not None:
        raise ValueError("grid_shape= is for GSLIB files, and this is not one")
    else:
        sep = request.sep or (declared[1] if declared else _separator(lines))
        numbered = [row for row in _split(lines, sep) if row[0] > 1 or not declared]
        if not numbered:
            raise ValueError("it is empty")
        header, first, skipped = find_header([row for _, row in numbered])
        skip = numbered[first - 1][0] if first else int(bool(declared))
        rows = [row for _, row in numbered[first:]]
    if not rows:
        raise ValueError("it has headings but no rows of numbers")

    width = max(len(header or rows[0]), *(len(row) for row in rows if not row[-1]), 0)
    names = headings_of(header, width)
    source: bytes | Path = raw
    if path is not None:
        quoted = any(line.count('"') % 2 for line in lines[:skip])
        source = read_utf8(path, None) if quoted else path
    padded = any(f"{sep} " in line for line in lines[skip : skip + SAMPLE_ROWS])
    found = _with_decimal_mark(_Body(source, skip, sep, names, padded), rows, request)
    found = replace(found, skipped=skipped)
    return gslib.placed(found, request.grid_shape) if gslib else found


def _with_decimal_mark(body: _Body, rows: list[Row], request: Request) -> Found:
    """Read the rows so that pandas never takes a mark that groups thousands for a decimal one."""
    verbatim = [j for j, name in enumerate(body.names) if request.keeps_text(name)]
    columns = itertools.islice(itertools.zip_longest(*rows, fillvalue=""), len(body.names))
    sample = {j: column for j, column in enumerate(columns) if j not in verbatim}
    marks = cells.decimal_marks(sample.values())
    decimal = request.decimal or cells.prevailing(marks)
    doubtful = []
    if decimal is None:
        doubtful = [j for j, column in sample.items() if marks or cells.may_group(column)]
    frame = body.read(decimal, doubtful, verbatim)
    if not marks and decimal is None:  # the evidence may come after the sample
        texts = (frame.iloc[:, j] for j in sample if frame.dtypes.iloc[j].kind == "O")
        if "," in cells.decimal_marks(map(cells.distinct_texts, texts)):
            frame = body.read(None, list(sample), verbatim)
            marks = cells.decimal_marks(cells.distinct_texts(frame.iloc[:, j]) for j in sample)
            decimal = cells.prevailing(marks)
    return Found(frame, decimal, doubtful_points=decimal is None and bool(marks))
