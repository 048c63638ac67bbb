"""Writing tables, with text kept from being taken for formulas."""

from pathlib import Path
from typing import Any

from .._base.extras import require

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _defused(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def write_table(frame: Any, path: Path) -> None:
    """Write Parquet, xlsx, TSV or CSV, by suffix. The caller makes the write atomic."""
    suffix = path.suffix.lower()
    if suffix in (".parquet", ".pq"):
        require("pyarrow", "cli")
        frame.to_parquet(path, index=False)
        return
    if suffix in (".gpkg", ".geojson", ".shp", ".xls", ".tif", ".tiff"):
        raise ValueError(
            f"a table cannot be written as {suffix}; use .csv, .tsv, .xlsx or .parquet"
        )
    texts = {name: frame[name].map(_defused) for name in frame if frame[name].dtype.kind == "O"}
    safe = frame.assign(**texts).rename(columns=_defused)
    if suffix == ".xlsx":
        require("openpyxl", "cli")
        safe.to_excel(path, index=False)
    else:
        safe.to_csv(path, index=False, sep="\t" if suffix == ".tsv" else ",")
