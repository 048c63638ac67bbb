"""The private paths that pickles of releases 0.1.0 and 0.2.0 name.

Those releases pickled functions and classes by the module that defined them. Each such module that
is gone gets a stand-in in `sys.modules`, which looks the name up where it is public now. Nothing
is imported until an old pickle asks for it, and later releases add nothing here.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

from ._kernels import unsaved_function
from ._transforms import Composition

# For each public module, the vanished modules below `spbss_ext` that defined its names.
_VANISHED = {
    "spbss_ext": """
        _base.build _estimators.grid _estimators.noise _estimators.nonstationary _estimators.robust
        _estimators.stationary _fields.kriging _fields.matern _fields.ordinary _fields.simulate
        _grid.sbss _kernels.shapes _pipeline.diagonalize _pipeline.result _prediction.field
        _prediction.fitting _prediction.prediction _prediction.validation _theory.asymptotics
        _theory.selection _theory.standard_errors _estimators _fields _grid _prediction _theory
    """,
    "spbss_ext.compositions": "_input.compositions",
    "spbss_ext.distributed": "distributed._sbss",
    "spbss_ext.io": "io._read",
    "spbss_ext.plot": "plot._diagnostics plot._fields plot._maps",
    "spbss_ext.reference": """
        reference._estimators reference._prediction reference._refinement reference._sbss
        reference._theory
    """,
}


def _look_up(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that scan `sys.modules` must not set off imports
        raise AttributeError(name)
    return getattr(importlib.import_module(module), name)


def _blank(name: str) -> object:
    """Make an empty instance of a public class, for a pickle of 0.2.0 to fill."""
    return object.__new__(_look_up("spbss_ext", name))


def restore_old_paths() -> None:
    """Add the stand-ins, and the names that have left modules which still exist."""
    for public_module, paths in _VANISHED.items():
        for path in paths.split():
            stand_in = ModuleType(f"spbss_ext.{path}")
            vars(stand_in)["__getattr__"] = partial(_look_up, public_module)
            sys.modules[stand_in.__name__] = stand_in
    moved = {
        "spbss_ext": {"_blank": _blank},
        "spbss_ext._storage": {
            "load": _look_up("spbss_ext", "load"),
            "unsaved_function": unsaved_function,
        },
        "spbss_ext.compositions": {"_Composition": Composition, "Composition": Composition},
    }
    for module, names in moved.items():
        vars(sys.modules[module]).update(names)
