"""Delimited text: its encoding, separator, header and decimal mark."""

import bz2
import codecs
import contextlib
import csv
import gzip
import io
import itertools
import lzma
import mmap
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from .._base.extras import require
from . import _cells as cells

SAMPLE_BYTES, SAMPLE_ROWS = 1 << 20, 200
COMPRESSED: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*\w/\w.*|(wt\.?\s?|vol\.?\s?)?%|pp[mbt]|[kcm]?m|[mk]?g|°\s?\w?|deg\w*|units?|-",
    re.I,
)

Row = list[str]


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """Return a text file as UTF-8 with plain line ends."""
    raw = path.read_bytes()
    if module := COMPRESSED.get(path.suffix.lower()):
        try:
            raw = module.decompress(raw)
        except Exception as error:  # each library has its own kinds
            raise ValueError(f"it cannot be decompressed ({error})") from error
    if encoding or not raw.isascii() or b"\0" in raw[:1000]:
        try:
            raw = _decode(raw, encoding).lstrip("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            raise ValueError(f"its text cannot be decoded ({error}); give --encoding") from error
    raw = raw.rstrip(b"\0\x1a")
    if b"\0" in raw:
        raise ValueError("it is not a text table; the formats are told by the file's suffix")
    if b"\r" in raw:
        raw = raw.replace(b"\r", b"" if b"\r\n" in raw[:SAMPLE_BYTES] else b"\n")
    return raw


def _decode(raw: bytes, encoding: str | None) -> str:
    if encoding:
        return raw.decode(encoding)
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    even, odd = raw[:1000:2].count(0), raw[1:1000:2].count(0)
    if max(even, odd) > len(raw[:1000]) / 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252")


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


def _find_header(rows: list[Row]) -> tuple[Row | None, int]:
    """Return the headings, if there are any, and the position of the first row of data."""
    tail = rows[len(rows) // 2 :]
    columns = list(itertools.zip_longest(*tail, fillvalue=""))
    numeric = [
        j
        for j, column in enumerate(columns)
        if sum(map(cells.is_measurement, column)) > sum(map(cells.is_word, column))
    ]
    if not numeric:
        raise ValueError("it has no rows of numbers; if it should, give --sep")
    filled = max(sum(map(bool, row)) for row in tail)

    def count(row: Row, test: Any) -> int:
        return sum(test(row[j]) for j in numeric if j < len(row))

    def wide(row: Row) -> bool:
        return sum(map(bool, row)) >= max(0.7 * filled, min(2, filled))

    def units(row: Row) -> bool:
        words = [cell for cell in row if cell]
        repeated = len(set(words)) <= len(words) / 2
        return repeated or sum(bool(_UNIT.fullmatch(word)) for word in words) > len(words) / 2

    header = None
    for i, row in enumerate(rows):
        words, numbers = count(row, cells.is_word), count(row, cells.is_number)
        if header is None:
            if wide(row) and not words:
                return None, i
            if wide(row):  # headings may be numbers, such as wavelengths
                header = row
        elif not words or (numbers >= words and wide(row)):
            if numbers or not units(row):
                return header, i
        elif wide(row) and not units(row):
            header = row
    raise ValueError("it has headings but no rows of numbers")


def _gslib(lines: list[str]) -> tuple[Row, int] | None:
    """Return the names and the header's length, if this is a GSLIB (Geo-EAS) file."""
    if len(lines) < 4 or not re.fullmatch(r"\s*\d+(\s+[-+.\deE]+)*\s*", lines[1]):
        return None
    count = int(lines[1].split()[0])
    names = [cells.tidy(line) for line in lines[2 : 2 + count]]
    first = next((line.split() for line in lines[2 + count :] if line.strip()), [])
    if len(first) != count or all(cells.is_number(name.partition(" ")[0]) for name in names):
        return None
    return names, 2 + count


def read_text(
    path: Path, encoding: str | None, sep: str | None, decimal: str | None
) -> tuple[Any, str | None]:
    """Parse a file. pandas reads a large one that needs no decoding faster from its path."""
    if (
        not encoding
        and path.suffix.lower() not in COMPRESSED
        and path.stat().st_size > SAMPLE_BYTES
    ):
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            head = data[: 2 * SAMPLE_BYTES].replace(b"\r\n", b"\n")[: SAMPLE_BYTES + 1]
            plain = data.find(b"\0") < 0 and b"\r" not in head and data[-1:] != b"\x1a"
        if plain and not head.startswith(codecs.BOM_UTF8):
            with contextlib.suppress(UnicodeDecodeError):
                codecs.utf_8_decode(head, "strict", False)
                return parse(head, sep, decimal, path)
    return parse(read_utf8(path, encoding), sep, decimal)


def parse(
    raw: bytes, sep: str | None, decimal: str | None, path: Path | None = None
) -> tuple[Any, str | None]:
    """Return the table in UTF-8 text, and its decimal mark if that is given or evident.

    With a `path`, `raw` is only the start of that file.
    """
    pd = require("pandas", "cli")
    lines = [f"{line}\n" for line in raw[:SAMPLE_BYTES].decode(errors="ignore").split("\n")]
    lines = lines[:-1] if path or len(raw) > SAMPLE_BYTES else lines
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        sep = sep or declared[1]
    header: Row | None
    if gslib := _gslib(lines):
        (header, skip), sep = gslib, " "
        body = [row for _, row in _split(lines[skip:], sep)]
    else:
        sep = sep or _separator(lines)
        found = [row for row in _split(lines, sep) if row[0] > 1 or not declared]
        if not found:
            raise ValueError("it is empty")
        header, first = _find_header([row for _, row in found])
        skip, body = found[first - 1][0] if first else 0, [row for _, row in found[first:]]

    marks = Counter(mark for row in body for mark in map(cells.decimal_mark, row) if mark)
    decimal = decimal or next((mark for mark, _ in marks.most_common(1)), None)
    width = max(len(header or body[0]), *(len(row) for row in body if not row[-1]), 0)
    names = [*(header or []), *[""] * width][:width]
    # Identifiers such as 007 must not become numbers.
    padded = {
        j for row in body for j, cell in enumerate(row) if re.fullmatch(r"0\d+|\d{16,}", cell)
    }
    direct = path is not None and not any(line.count('"') % 2 for line in lines[:skip])
    stream = io.BytesIO(raw if direct or path is None else read_utf8(path, None))
    for _ in range(skip):
        stream.readline()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                path if direct else stream,
                skiprows=skip if direct else None,
                compression=None,
                sep=r"\s+" if sep == " " else sep,
                names=range(width),
                index_col=False,
                decimal="," if decimal == "," != sep else ".",
                dtype={j: str for j in padded if j < width and cells.names_identifier(names[j])},
                na_values=cells.MISSING,
                keep_default_na=False,
                skipinitialspace=any(
                    f"{sep} " in line for line in lines[skip : skip + SAMPLE_ROWS]
                ),
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        at = re.search(r"line (\d+)", str(error))
        where = f"line {int(at[1]) + skip * (not direct)}" if at else "a row"
        raise ValueError(
            f"{where} does not have the {width} fields of "
            f"the header, split at {sep!r}; look for a stray separator or quote, or give --sep"
        ) from error
    frame.columns = [name or f"unnamed {j + 1}" for j, name in enumerate(names)]
    return frame, decimal
