"""One reader for every table format."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._base.atomic import FilePath
from .._base.checks import listing, one_of
from .._base.extras import require
from . import _cells as cells
from ._columns import CENSORED, Codes, Converter, drop_non_data
from ._text import parse, read_text

GEOSPATIAL = (".gpkg", ".geojson", ".json", ".shp", ".fgb")


def read_table(
    path: FilePath,
    *,
    columns: Sequence[str] | None = None,
    na_values: Codes = None,
    censored: str = "error",
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read CSV, TSV, GSLIB, xlsx or Parquet as a pandas frame; GeoPackage or GeoJSON as GeoPandas.

    The encoding, separator, decimal mark and header are found from the file, and title, unit and
    blank rows are skipped. A column of numbers with a cell that is none raises `ValueError`.

    Args:
        columns: the columns that must be numbers, in any letter case. The others are returned as
            they are. By default all columns of numbers are checked.
        na_values: codes for no data, or a mapping from columns to their codes ("*" for all).
        censored: what cells such as ``<0.5``, ``n.d.`` and ``>10000`` become: ``"half"`` a lower
            limit (an upper one stays whole), the ``"limit"``, or ``"missing"``. For ``n.d.`` the
            column's least positive value is the limit. A `DataWarning` counts the replacements.
        sep, decimal, encoding: only needed where an error asks for them.
        sheet: the worksheet or layer; by default the first that holds a table.
    """
    pd, file = require("pandas", "cli"), Path(path)
    one_of("censored", censored, CENSORED)
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if sep is not None and len(sep := sep.replace("\\t", "\t")) != 1:
        raise ValueError(f"sep must be one character, not {sep!r}")
    file.open("rb").close()  # the same error for a missing file, whatever the format
    suffix = file.suffix.lower()
    try:
        if suffix in (".parquet", ".pq"):
            require("pyarrow", "cli")
            frame = _through(pd.read_parquet, file)
            frame = frame.reset_index(drop=not any(frame.index.names))
        elif suffix in GEOSPATIAL:
            frame = _through(require("geopandas", "geo").read_file, file, layer=sheet)
        elif suffix in (".xlsx", ".xlsm"):
            frame, decimal = _read_workbook(file, sheet, decimal)
        else:
            frame, decimal = read_text(file, encoding, sep, decimal)
        frame.columns = [cells.tidy(str(name)) for name in frame.columns]
        if frame.columns.has_duplicates:
            twice = listing(map(repr, frame.columns[frame.columns.duplicated()].unique()))
            raise ValueError(f"several columns are named {twice}; rename them")
        wanted = None if columns is None else [cells.find_column(n, frame) for n in columns]
        return Converter(decimal, censored, na_values).convert(drop_non_data(frame), wanted)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _through(read: Callable[..., Any], file: Path, **options: Any) -> Any:
    try:
        return read(file, **options)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own kinds
        raise ValueError(f"it cannot be read as {file.suffix} ({error})") from error


def _read_workbook(file: Path, sheet: str | None, decimal: str | None) -> tuple[Any, str | None]:
    """Pass each sheet's cells through the text reader, which knows titles and unit rows."""
    require("openpyxl", "cli")
    options = {"sheet_name": None, "header": None, "dtype": object, "keep_default_na": False}
    sheets = _through(require("pandas", "cli").read_excel, file, **options)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"the sheet {sheet!r} is not among {listing(map(repr, sheets))}")
    failures = []
    for name in sheets if sheet is None else [sheet]:
        # With an exponent, a stored number cannot be taken for one with grouped thousands.
        grid = sheets[name].map(lambda c: f"{c:.17e}" if isinstance(c, float) and c == c else c)
        try:
            frame, found = parse(grid.to_csv(header=False, index=False).encode(), ",", decimal)
        except ValueError as error:
            failures.append(f"sheet {name!r}: {error}")
        else:
            if sheet is not None or frame.shape[1] > 2 or len(sheets) == 1:
                return frame, decimal or (found if found == "," else None)
            failures.append(f"sheet {name!r} has only {frame.shape[1]} columns")
    raise ValueError("; ".join(failures))
