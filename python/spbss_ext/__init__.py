"""Spatial blind source separation in linear time and memory.

Start with `jd_sbss`, which finds the fields behind a survey, or `fit_field`, which maps it.
The examples assume ``import numpy as np`` and ``import spbss_ext as sb``.
"""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = [
    "Asymptotics", "Ball", "ConvergenceWarning", "CrossValidation", "Custom", "DataWarning",
    "FieldModel", "Gauss", "JointDiagonalization", "Kernel", "KernelSelection", "KernelWarning",
    "Matern", "NoiseTest", "Prediction", "RankWarning", "Ring", "SBSSResult", "SBSSWarning",
    "Stability", "Weights", "asymptotics", "build_config", "estimate_n_signals", "factor_sbss",
    "fit_field", "jd_sbss", "jd_sbss_grid", "joint_diagonalize", "load", "local_covariances", "mdi",
    "noise_test", "nonstationary_sbss", "ordinary_kriging", "rings", "robust_sbss",
    "select_kernels", "simulate", "stability", "standard_errors",
]  # fmt: skip

from ._base import __version__ as __version__
from ._base.legacy import restore_old_paths as _restore_old_paths
from ._base.pickling import _public_class as _public_class
from ._base.runtime import build_config
from ._base.warnings import ConvergenceWarning, DataWarning, KernelWarning, RankWarning, SBSSWarning
from ._kernels import Ball, Custom, Gauss, Kernel, Ring, Weights, rings
from ._result import SBSSResult, load
from ._sbss import jd_sbss, local_covariances
from ._steps.diagonalize import JointDiagonalization, joint_diagonalize

# The submodules, and the names that `spbss_toolkit` defines, are imported on first use.
_SUBMODULES = ("compositions", "distributed", "io", "outliers", "plot", "reference", "sklearn")
_TOOLKIT = {
    "Asymptotics": "theory",
    "CrossValidation": "prediction",
    "FieldModel": "prediction",
    "KernelSelection": "theory",
    "Matern": "fields",
    "NoiseTest": "estimators",
    "Prediction": "prediction",
    "Stability": "stability",
    "asymptotics": "theory",
    "estimate_n_signals": "estimators",
    "factor_sbss": "estimators",
    "fit_field": "prediction",
    "jd_sbss_grid": "estimators",
    "mdi": "mdi",
    "noise_test": "estimators",
    "nonstationary_sbss": "estimators",
    "ordinary_kriging": "fields",
    "robust_sbss": "estimators",
    "select_kernels": "theory",
    "simulate": "fields",
    "stability": "stability",
    "standard_errors": "theory",
}

if TYPE_CHECKING:  # editors and type checkers see what `__getattr__` finds
    from spbss_toolkit.estimators import (
        NoiseTest,
        estimate_n_signals,
        factor_sbss,
        jd_sbss_grid,
        noise_test,
        nonstationary_sbss,
        robust_sbss,
    )
    from spbss_toolkit.fields import Matern, ordinary_kriging, simulate
    from spbss_toolkit.mdi import mdi
    from spbss_toolkit.prediction import CrossValidation, FieldModel, Prediction, fit_field
    from spbss_toolkit.stability import Stability, stability
    from spbss_toolkit.theory import (
        Asymptotics,
        KernelSelection,
        asymptotics,
        select_kernels,
        standard_errors,
    )

    from . import compositions as compositions
    from . import distributed as distributed
    from . import io as io
    from . import outliers as outliers
    from . import plot as plot
    from . import reference as reference
    from . import sklearn as sklearn
else:

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name in _TOOLKIT:
            return getattr(importlib.import_module(f"spbss_toolkit.{_TOOLKIT[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])


_restore_old_paths()
