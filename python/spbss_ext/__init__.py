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
from ._sbss import jd_sbss
from ._steps.diagonalize import JointDiagonalization

# The submodules, and the names that `spbss_toolkit` defines, are imported on first use.
_SUBMODULES = ("compositions", "distributed", "io", "outliers", "plot", "reference", "sklearn")
_TOOLKIT = {
    "estimators": "NoiseTest estimate_n_signals factor_sbss jd_sbss_grid noise_test "
    "nonstationary_sbss robust_sbss",
    "fields": "Matern ordinary_kriging simulate",
    "mdi": "mdi",
    "prediction": "CrossValidation FieldModel Prediction fit_field",
    "single_steps": "joint_diagonalize local_covariances",
    "stability": "Stability stability",
    "theory": "Asymptotics KernelSelection asymptotics select_kernels standard_errors",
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
    from spbss_toolkit.single_steps import joint_diagonalize, local_covariances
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
        for module, names in _TOOLKIT.items():
            if name in names.split():
                return getattr(importlib.import_module(f"spbss_toolkit.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])


_restore_old_paths()
