"""`core` is the build of the C++ extension that suits this CPU.

The baseline build runs everywhere, and says whether the one for AVX2 may be loaded.
"""

import atexit
import importlib
import importlib.util
import os
from types import ModuleType
from typing import TYPE_CHECKING


def _load() -> ModuleType:
    wanted = os.environ.get("SPBSS_SIMD", "").lower() or "auto"
    if wanted not in ("auto", "baseline"):
        raise ValueError(f"SPBSS_SIMD must be 'auto' or 'baseline', not {wanted!r}")
    baseline = importlib.import_module("spbss_ext._core")
    fast = f"{baseline.__name__}_avx2"
    if wanted == "auto" and baseline.cpu_has_avx2() and importlib.util.find_spec(fast):
        return importlib.import_module(fast)
    return baseline


if TYPE_CHECKING:
    from .. import _core

    core = _core
else:
    core = _load()

# The core's idle workers end before an exit or a fork, which must not meet unknown threads.
atexit.register(core.dismiss_threads)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=core.dismiss_threads)
