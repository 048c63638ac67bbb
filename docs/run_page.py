"""Run a page of the manual in the current folder, as a reader with its install would.

    python docs/run_page.py docs/moss.md

Python blocks and spbss commands run in order. A text block must be part of what the code before it
printed. Packages that the page's install does not bring cannot be imported.
"""

import contextlib
import io
import re
import shlex
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

BRINGS = {
    "plot": {"matplotlib"},
    "cli": {"matplotlib", "openpyxl", "pandas", "pyarrow", "xlrd"},
    "geo": {"geopandas", "netCDF4", "pandas", "pyogrio", "pyproj", "rasterio", "shapely", "xarray"},
    "sklearn": {"sklearn"},
    "dask": {"dask", "distributed", "pandas", "pyarrow"},
    "test": {"libpysal", "polars", "rioxarray"},
}


def hide_other_packages(page: str) -> None:
    install = re.search(r'pip install (?:-q )?(?:"\.\[([a-z,]+)\]"|\.`)', page)
    assert install, "the page has code, but names no install"
    extras = install[1].split(",") if install[1] else []
    hidden = set().union(*BRINGS.values()).difference(*(BRINGS[each] for each in extras))

    class Finder(PathFinder):
        @classmethod
        def find_spec(cls, name: str, *rest: Any) -> Any:
            return None if name in hidden else super().find_spec(name, *rest)

    sys.meta_path[sys.meta_path.index(PathFinder)] = Finder


def run_commands(block: str) -> None:
    from spbss_toolkit.cli import main

    for line in block.replace("\\\n", "").splitlines():
        if line.startswith("spbss "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line


def run(path: Path) -> None:
    page = path.read_text(encoding="utf-8")
    blocks = re.findall(r"^```(python|sh|text)\n(.*?)^```", page, re.S | re.M)
    if any(language == "python" or "spbss " in block for language, block in blocks):
        hide_other_packages(page)
    names: dict[str, Any] = {"__name__": "__main__"}
    printed = ""
    for language, block in blocks:
        if language == "text":
            shown, found = (" ".join(text.split()) for text in (block, printed))
            assert shown in found, f"the page shows\n{block}\nbut the code printed\n{printed}"
            continue
        with contextlib.redirect_stdout(io.StringIO()) as out:
            if language == "python":
                exec(compile(block, path.name, "exec"), names)
            else:
                run_commands(block)
        print(printed := out.getvalue(), end="")


if __name__ == "__main__":
    run(Path(sys.argv[1]))
