"""The manual's code runs, its links lead somewhere, and the docstrings are whole."""

import dataclasses
import doctest
import inspect
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest

import spbss_ext as sb
from support import ROOT, SANITIZED, public_objects, real_data

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DATA = {
    "moss.md": ["kola_moss.csv"],
    "cube.md": ["cubes/indian_pines.npz"],
    "assays.md": ["walker_sample.csv", "walker_exhaustive.csv.gz"],
}
by_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@by_page
def test_links(page):
    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    if page.parent.name == "docs" and page.name != "index.md":
        assert f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")


@pytest.mark.slow
@by_page
def test_code_runs_with_the_install_that_its_page_names(page, tmp_path):
    if SANITIZED and page.name == "large-data.md":
        pytest.skip("starts several interpreters")
    for path in map(real_data, DATA.get(page.name, ())):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    # Old Matplotlib meets deprecations in pyparsing that are also UserWarnings.
    strict = ["-W", "error::UserWarning", "-W", "ignore::DeprecationWarning"]
    command = [sys.executable, *strict, ROOT / "docs" / "run_page.py", page]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


PUBLIC = dict(public_objects())


def entries(text):
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", text, re.M)
    heads = re.findall(r"^    \**(\w[\w, ]*):", "".join(sections), re.M)
    return [name for head in heads for name in head.split(", ")]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_result_is_described(name):
    value = PUBLIC[name]
    assert value.__doc__
    text = inspect.getdoc(value)
    if inspect.isfunction(value):
        signature = inspect.signature(value)
        assert sorted(entries(text)) == sorted(set(signature.parameters) - {"self"})
        assert ("Returns:" in text) == (signature.return_annotation is not None)
    elif dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        assert sorted(entries(text)) == sorted(fields)
    elif hasattr(value, "get_params"):
        assert set(entries(text)) >= set(value().get_params())
    if inspect.isclass(value):
        assert f"class {value.__name__}" in inspect.getsource(value)


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_examples(name):
    text, names = PUBLIC[name].__doc__, {"np": np, "sb": sb}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.rst").read_text()
    listed = re.findall(r":: (?:spbss_ext\.)?(\w+)", text)
    assert sorted(listed) == sorted(["spbss_ext", *sb.__all__, *sb._SUBMODULES])


def test_the_weekly_job_fails_again_after_a_failure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "pipelines.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], job := {})
    saved, X = (tmp_path / "model.npz").read_bytes(), job["X"]
    for _ in range(2):
        with pytest.raises(ValueError, match="have changed"):
            job["weekly"](job["coords"], X[:, [1, 2, 0]], batch=X[1500:])
    assert (tmp_path / "model.npz").read_bytes() == saved


def test_the_quickstart(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    assert float(capsys.readouterr().out.split()[-1]) < 0.05
