"""Errors take one line, and name flags and extras."""

import re
import sys

import pytest

from spbss_toolkit.cli import main
from spbss_toolkit.cli.messages import with_flags
from support import ROOT, run_python
from toolkit.cli.helpers import TABLE


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("", 2, "COMMAND"),
        ("fit in.csv", 2, "--out"),
        ("fit none.csv --out o", 1, "none.csv: No such file"),
        ("fit in.csv --out o", 1, "--coords"),
        ("fit in.csv --coords x z --out o", 1, "'z' is not among"),
        ("transform in.csv in.csv --out o.csv", 1, "not a spbss_ext model"),
    ],
)
def test_errors_take_one_line(spbss, tmp_path, monkeypatch, words, status, message):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv", index=False)
    (line,) = spbss(*words.split(), status=status).err.splitlines()
    assert message in line


def test_without_extras_fitting_works_and_each_extra_is_named():
    code = """
        import re, sys
        for name in "pandas matplotlib sklearn geopandas pyarrow dask rasterio xarray".split():
            sys.modules[name] = None
        import spbss_ext as sb
        from support import waves
        fit = sb.jd_sbss(*waves(), refine=True)
        read, draw = lambda: sb.io.read_table("a"), lambda: sb.plot.loadings(fit)
        for call in (draw, lambda: sb.sklearn, read, lambda: sb.distributed):
            try:
                call()
            except ImportError as error:
                print(*re.findall(r"spbss-ext.(\\w+)", str(error)))
    """
    assert run_python(code).split() == ["plot", "sklearn", "cli", "dask"]


def test_an_error_can_show_its_traceback(monkeypatch, tmp_path):
    monkeypatch.setenv("SPBSS_TRACEBACK", "1")
    with pytest.raises(FileNotFoundError):
        main(["fit", str(tmp_path / "none.csv"), "--out", str(tmp_path)])


def test_keywords_become_flags_and_the_library_knows_none():
    text = "column 'sep=a': use na_values={'Cu ppm': [-9, 'x']}, refine=True or decimal=."
    expected = "column 'sep=a': use --na-values 'Cu ppm=-9' 'Cu ppm=x', --refine or --decimal."
    if sys.platform == "win32":
        expected = expected.replace("'Cu ppm=-9' 'Cu ppm=x'", '"Cu ppm=-9" "Cu ppm=x"')
    assert with_flags(text) == expected
    for path in (ROOT / "python").rglob("*.py"):
        if "cli" not in path.parts:
            assert not re.findall(r"[ (\"]--[a-z]", path.read_text(encoding="utf-8")), path
