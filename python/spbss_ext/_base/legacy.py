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

from .pickling import _public_class

# For each module that offers them now, the vanished modules below `spbss_ext` and their names.
_VANISHED = {
    "spbss_ext": {
        "_base.build": "build_config",
        "_estimators.grid": "jd_sbss_grid",
        "_estimators.noise": "NoiseTest estimate_n_signals noise_test",
        "_estimators.nonstationary": "nonstationary_sbss",
        "_estimators.robust": "robust_sbss",
        "_estimators.stationary": "jd_sbss local_covariances",
        "_fields.kriging": "ordinary_kriging",
        "_fields.matern": "Matern",
        "_fields.ordinary": "ordinary_kriging",
        "_fields.simulate": "simulate",
        "_grid.sbss": "jd_sbss_grid",
        "_kernels.shapes": "Ball Custom Gauss Kernel Ring Weights rings",
        "_mdi": "mdi",
        "_pipeline.diagonalize": "JointDiagonalization joint_diagonalize",
        "_pipeline.result": "SBSSResult",
        "_prediction.field": "FieldModel fit_field",
        "_prediction.fitting": "fit_field",
        "_prediction.prediction": "Prediction",
        "_prediction.validation": "CrossValidation",
        "_theory.asymptotics": "Asymptotics asymptotics",
        "_theory.selection": "KernelSelection select_kernels",
        "_theory.standard_errors": "standard_errors",
    },
    "spbss_ext.compositions": {
        "_input.compositions": "Composition clr ilr ilr_basis ilr_inverse replace_zeros"
    },
    "spbss_ext.distributed": {"distributed._sbss": "jd_sbss jd_sbss_grid"},
    "spbss_ext.io": {"io._read": "read_table"},
    "spbss_ext.plot": {
        "plot._diagnostics": "lag_correlations loadings pair_counts pseudo_eigenvalues",
        "plot._fields": "prediction_maps variograms",
        "plot._maps": "component_map component_maps",
    },
    "spbss_ext.reference": {
        "reference._estimators": "noise_test nonstationary_sbss robust_sbss",
        "reference._prediction": "cokriging",
        "reference._refinement": "refine",
        "reference._sbss": "jd_sbss joint_diagonalize local_covariances",
        "reference._theory": "Theory asymptotics",
    },
}


def _look_up(homes: dict[str, str], name: str) -> Any:
    """Find a name in its new module. Tools probe `sys.modules`, so no other name may import."""
    if name not in homes:
        raise AttributeError(name)
    return getattr(importlib.import_module(homes[name]), name)


def _stand_in(path: str, homes: dict[str, str]) -> None:
    module = sys.modules[f"spbss_ext.{path}"] = ModuleType(f"spbss_ext.{path}")
    vars(module)["__getattr__"] = partial(_look_up, homes)


def _blank(name: str) -> object:
    """Make an empty instance of a public class, for a pickle of 0.2.0 to fill."""
    return object.__new__(_public_class(name))


def restore_old_paths() -> None:
    """Add the stand-ins, and the one function that such pickles call."""
    for home, paths in _VANISHED.items():
        for path, names in paths.items():
            _stand_in(path, dict.fromkeys(names.split(), home))
    for package in ("_estimators", "_fields", "_grid", "_pipeline", "_prediction", "_theory"):
        _stand_in(package, {})
    _stand_in("_storage", {"load": "spbss_ext", "unsaved_function": "spbss_ext._kernels"})
    vars(sys.modules["spbss_ext"]).update(_blank=_blank)
