"""The small package does its whole job without the toolkit, and without any extra."""

from support import run_python

WITHOUT_THE_REST = """
    import sys

    for name in ("spbss_toolkit", "pandas", "matplotlib", "sklearn", "xarray", "dask"):
        sys.modules[name] = None  # which makes importing it fail
"""


def test_a_fit_is_made_checked_summarised_and_stored(tmp_path):
    code = f"""
    import pickle
    import numpy as np
    import spbss_ext as sb
    from support import assert_close, waves

    coords, X = waves()
    fit = sb.jd_sbss(coords, X, "rings:0,1,2")
    assert_close(fit.sources, sb.reference.jd_sbss(coords, X, "rings:0,1,2").sources, 1e-7)
    for transform in (None, "log", "ilr", "normal_scores"):
        fit = sb.jd_sbss(coords, np.exp(X / 5), transform=transform)
        fit.save({str(tmp_path / "fit.npz")!r})
        for again in (sb.load({str(tmp_path / "fit.npz")!r}), pickle.loads(pickle.dumps(fit))):
            assert_close(again.transform(np.exp(X / 5)), fit.sources)
            assert again.summary() == fit.summary()
    print(fit.summary())
    """
    assert "pseudo-eigenvalue" in run_python(WITHOUT_THE_REST + code)


def test_importing_loads_neither_the_toolkit_nor_a_heavy_dependency():
    code = """
    import sys, spbss_ext
    for name, module in list(sys.modules.items()):  # as pickle does, to find a function's module
        if name.startswith("spbss"):
            getattr(module, "unknown", None)
    print({"spbss_toolkit", "scipy", "pandas", "matplotlib"} & set(sys.modules))
    """
    assert run_python(code) == "set()"
