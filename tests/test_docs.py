"""The manual's code runs, its links lead somewhere, and its reference names everything."""

import re
import runpy
import shlex

import matplotlib.pyplot as plt
import pytest

import spbss_ext as sb
from support import ROOT, SANITIZED

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_and_links(page, spbss, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    if SANITIZED and "LocalCluster" in text:
        pytest.skip("starts several interpreters")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines():
            if language == "sh" and line.startswith("spbss "):
                spbss(*shlex.split(line, comments=True)[1:])
    plt.close("all")


def test_the_reference_names_the_whole_interface():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    modules = [sb, sb.compositions, sb.io, sb.outliers, sb.plot, sb.reference, sb.sklearn]
    assert not [n for module in modules for n in module.__all__ if not re.search(rf"\b{n}\b", text)]


def test_the_quickstart(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    assert float(capsys.readouterr().out.split()[-1]) < 0.05
