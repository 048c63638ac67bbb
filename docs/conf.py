"""The site: these pages, and an API page from the docstrings of the installed package."""

import dataclasses
import inspect
import operator
import sys
from typing import Any

import spbss_ext

project, release = "spbss_ext", spbss_ext.__version__
copyright = "the spbss_ext contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme, html_title = "furo", f"{project} {release}"
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "exclude-members": "set_fit_request"}
autodoc_typehints = "none"  # the docstrings say what each argument may be
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"


def _without_signature(app: Any, what: str, name: str, value: Any, *_: Any) -> Any:
    """Users do not make results, whose constructors take private arguments."""
    if what == "class" and dataclasses.is_dataclass(value) and "Args:" not in value.__doc__:
        return "", None
    return None


def _source_module(app: Any, module: str, name: str) -> str | None:
    """A public function claims its public module for pickle's sake, so ask its code instead."""
    value = operator.attrgetter(name)(sys.modules[module])
    return value.__globals__["__name__"] if inspect.isfunction(value) else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _without_signature)
    app.connect("viewcode-follow-imported", _source_module)
