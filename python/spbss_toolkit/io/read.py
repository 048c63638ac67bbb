"""One reader for every table format."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from spbss_ext._base.atomic import FilePath
from spbss_ext._base.checks import listing, one_of, require
from spbss_ext._base.pickling import public

from . import cells as cells
from .columns import CENSORED, Codes, Converter
from .formats import GEOTIFF, TEXT, format_by_content
from .notes import drop_non_data
from .request import Found, Request

if TYPE_CHECKING:
    from pandas import DataFrame


@public("spbss_ext.io")
def read_table(
    path: FilePath,
    *,
    columns: Sequence[str] | None = None,
    coords: Sequence[str] | None = None,
    text: Sequence[str] | None = None,
    na_values: Codes = None,
    censored: str = "error",
    negative_limits: bool = False,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    grid_shape: Sequence[int] | None = None,
) -> "DataFrame":
    """Read CSV, TSV, GSLIB, Excel, Parquet or Arrow as a pandas frame, and points as GeoPandas.

    The encoding, separator, decimal mark and header are found from the file, and title, unit and
    blank rows are skipped. A column of numbers with a cell that is none raises `ValueError`.

    Args:
        path: the file.
        columns: the columns that must be numbers, in any letter case. The others are returned as
            they are. By default all columns of numbers are checked.
        coords: columns that must be numbers too, but are locations and so never limits.
        text: columns to return as they are written, as those headed like identifiers are.
        na_values: codes for no data, or a mapping from columns to their codes (``"*"`` for all).
        censored: what cells such as ``<0.5``, ``n.d.`` and ``>10000`` become: ``"half"`` a lower
            limit (an upper one stays whole), the ``"limit"``, or ``"missing"``. For ``n.d.`` the
            column's least positive value is the limit. A `DataWarning` counts the replacements.
        negative_limits: whether to read -20 as ``<20``.
        sep, decimal, encoding: only needed where an error asks for them.
        sheet: the worksheet or layer; by default the first visible one that holds a table.
        grid_shape: (nx, ny) or (nx, ny, nz) of a GSLIB grid whose header does not give them.

    Returns:
        The frame. Its ``attrs`` may name the ``"sheet"`` that was read, the rows ``"skipped"`` at
        the top, and the ``"coords"`` that were made for a grid.
    """
    require("pandas", "cli")
    one_of("censored", censored, CENSORED)
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if sep is not None and (len(sep := sep.replace("\\t", "\t")) != 1 or sep in '\r\n"'):
        raise ValueError(f"sep must be one character that can part fields, not {sep!r}")
    for name, given in {"columns": columns, "coords": coords, "text": text}.items():
        if isinstance(given, str):
            raise TypeError(f"{name} must be a list of headings, such as [{given!r}]")
    columns = None if columns is None else list(columns)
    coords = [] if coords is None else list(coords)
    request = Request(
        numbers=[*(columns or ()), *coords],
        text=[] if text is None else list(text),
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        grid_shape=grid_shape,
    )
    try:
        found = _read(Path(path), request)
        frame = found.frame

        def named(names: Sequence[str]) -> list[str]:
            return [cells.find_column(name, frame) for name in names]

        converter = Converter(
            found,
            censored=censored,
            codes=na_values,
            negative_limits=negative_limits,
            decimal_is_given=decimal is not None,
        )
        frame = converter.convert(
            drop_non_data(frame),
            wanted=None if columns is None else named(columns),
            coords=[*named(coords), *(found.coords or ())],
            text=named(request.text),
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    facts = {"sheet": found.sheet, "skipped": found.skipped, "coords": found.coords}
    frame.attrs = {key: value for key, value in facts.items() if value}
    return frame


def _read(path: Path, request: Request) -> Found:
    if not path.is_fifo():
        path.open("rb").close()  # the same error for a missing file, whatever the format
    kind = format_by_content(path)
    if kind.read is None:
        remedy = "save the table as CSV, xlsx or Parquet"
        if kind is GEOTIFF:
            remedy = "a raster is for spbss fit or jd_sbss_grid"
        elif "compressed" in kind.name or kind.name in ("zip", "archive"):
            remedy = "unpack it first"
        raise ValueError(f"{kind.name} files cannot be read as tables; {remedy}")
    if request.grid_shape is not None and kind is not TEXT:
        raise ValueError("grid_shape= is for GSLIB files, and this is not one")
    found = kind.read(path, request)
    frame = found.frame
    frame.columns = [cells.tidy(str(name)) for name in frame.columns]
    if frame.columns.has_duplicates:
        twice = listing(map(repr, frame.columns[frame.columns.duplicated()].unique()))
        raise ValueError(f"several columns are named {twice}; rename them")
    return found
