"""Loads the build of the core that suits this CPU."""

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING

from .. import _core


def _module_name() -> str:
    wanted = os.environ.get("SPBSS_SIMD", "").lower() or "auto"
    if wanted not in ("auto", "baseline"):
        raise ValueError(f"SPBSS_SIMD must be 'auto' or 'baseline', not {wanted!r}")
    fast = f"{_core.__name__}_avx2"
    usable = wanted == "auto" and _core.cpu_has_avx2() and importlib.util.find_spec(fast)
    return fast if usable else _core.__name__


if TYPE_CHECKING:
    core = _core
else:
    core = importlib.import_module(_module_name())
