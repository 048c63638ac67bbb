"""Writers of tables, which keep text from being taken for formulas."""

import csv
import datetime
import math
import numbers
import re
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from spbss_ext._base.checks import require

from .decoding import COMPRESSED

if TYPE_CHECKING:
    from pandas import DataFrame

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
XLSX_LIMITS = (2**20 - 1, 2**14)
_CONTROL = re.compile(r"_(?=x[0-9a-fA-F]{4}_)|[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def _defused(cell: object) -> object:
    risky = isinstance(cell, str) and (cell.startswith(FORMULA_STARTS) or cell.lstrip()[:1] == "=")
    return f"'{cell}" if risky else cell


def _safe(frame: "DataFrame") -> tuple["DataFrame", list[str]]:
    """Return a copy with its text defused, and the distinct texts."""
    safe = frame.rename(columns=_defused)
    texts = list(map(str, safe.columns))
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(j, frame.iloc[:, j].astype(object).map(_defused, na_action="ignore"))
            texts += map(str, safe.iloc[:, j].unique())
    return safe, texts


def write_text(frame: "DataFrame", path: Path, *, append: bool = False) -> None:
    safe, texts = _safe(frame)
    packed = path.suffix.lower() in COMPRESSED
    plain = path.with_suffix("") if packed else path
    # The csv module leaves a carriage return unquoted, and a reader would start a row there.
    quoting = csv.QUOTE_NONNUMERIC if any("\r" in text for text in texts) else csv.QUOTE_MINIMAL
    sep = "\t" if plain.suffix.lower() == ".tsv" else ","
    options = {"mode": "a" if append else "w", "header": not append, "quoting": quoting}
    safe.to_csv(path, index=False, sep=sep, compression="infer" if packed else None, **options)


def stream_text(parts: Iterable["DataFrame"], path: Path, labels: "DataFrame") -> None:
    for i, part in enumerate(parts):
        write_text(part, path, append=i > 0)


def _is_native(value: object) -> bool:
    """Say whether a cell holds a value without loss. It has 15 digits, and no time zone."""
    if isinstance(value, numbers.Real):
        return abs(float(value)) < (1e15 if isinstance(value, numbers.Integral) else math.inf)
    return isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None


def write_xlsx(frame: "DataFrame", path: Path) -> None:
    openpyxl, pd = require("openpyxl", "cli"), require("pandas", "cli")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def cell(value: object) -> object:
        if value is None or pd.isna(value) is True:
            return None
        if _is_native(value):
            return value
        # XML cannot hold control characters; Excel reads them back from this escape.
        text = _CONTROL.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        written = openpyxl.cell.WriteOnlyCell(sheet, text)
        written.data_type = "s"  # not a formula, and not an error such as #REF!
        return written

    safe = _safe(frame)[0]
    sheet.append(list(map(cell, safe.columns)))
    for row in safe.itertuples(index=False):
        sheet.append(list(map(cell, row)))
    book.save(path)


def write_parquet(frame: "DataFrame", path: Path) -> None:
    _one_type_each(frame).to_parquet(path, index=False)


def stream_parquet(parts: Iterable["DataFrame"], path: Path, labels: "DataFrame") -> None:
    """A part may be too short to show a label's type, so those come from all the `labels`."""
    pa, parquet = require("pyarrow", "cli"), require("pyarrow.parquet", "cli")
    known, done = pa.Table.from_pandas(_one_type_each(labels), preserve_index=False), 0
    with ExitStack() as stack:
        for part in parts:
            numbers = part.iloc[:, known.num_columns :]
            columns = [pa.array(each, from_pandas=True) for each in numbers.to_numpy().T]
            table = pa.table([*known.slice(done, len(part)).columns, *columns], list(part))
            if not done:
                writer = stack.enter_context(parquet.ParquetWriter(path, table.schema))
            writer.write_table(table)
            done += len(part)


def write_points(frame: "DataFrame", path: Path) -> None:
    # A column named fid may be the user's own.
    options = {"FID": "spbss_fid"} if path.suffix.lower() == ".gpkg" else {}
    try:
        _one_type_each(frame).to_file(path, layer="spbss", index=False, **options)
    except RuntimeError as error:  # the base of pyogrio's errors
        raise ValueError(f"the points cannot be written as {path.suffix} ({error})") from error


def _one_type_each(frame: "DataFrame") -> "DataFrame":
    """A spreadsheet's column may mix numbers and text, which a typed format stores as text."""
    infer = require("pandas", "cli").api.types.infer_dtype
    mixed = [
        name for name in frame if frame[name].dtype == object and "mixed" in infer(frame[name])
    ]
    return frame.assign(**{name: frame[name].map(str, na_action="ignore") for name in mixed})
