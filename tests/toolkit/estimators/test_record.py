"""What every estimator gets from its record, and the options that travel with it."""

import ast
import dataclasses
import inspect
from pathlib import Path

import numpy as np
import pytest

import spbss_ext as sb
import spbss_toolkit
from spbss_ext._input.options import DEFAULTS, NAMES
from spbss_ext._result import options_of
from spbss_toolkit.estimators import ESTIMATORS, estimator_of
from support import assert_close, waves

COORDS, X = waves()
NEEDED = {"nonstationary": {"blocks": (2, 1)}}


@pytest.mark.parametrize("label", ESTIMATORS)
def test_an_estimator_gets_its_name_stability_and_kriging(label):
    estimator = ESTIMATORS[label]
    assert getattr(sb, estimator.name) is estimator.function
    assert all(map(estimator.takes, ["time", "groups", "metric", "nan_policy", "progress"]))
    fit = estimator.function(COORDS, X, **NEEDED.get(label, {}))
    assert estimator_of(fit) is estimator
    assert sb.stability(fit, COORDS, X, n_splits=1).scores.shape == (3,)
    assert_close(sb.fit_field(COORDS, X, separation=fit).predict(COORDS[:5]).mean, X[:5], 1e-6)


def test_a_fit_of_an_unknown_method_is_kriged_but_not_fitted_again():
    fit = dataclasses.replace(sb.jd_sbss(COORDS, X), method="a later one")
    assert_close(sb.fit_field(COORDS, X, separation=fit).predict(COORDS[:5]).mean, X[:5], 1e-6)
    with pytest.raises(ValueError, match="does not know the fit's method"):
        sb.stability(fit, COORDS, X)


def test_jd_sbss_has_every_option_with_its_declared_default():
    parameters = inspect.signature(sb.jd_sbss).parameters
    shared = [name for name in NAMES if name != "own"]
    assert [parameters[name].default for name in shared] == [getattr(DEFAULTS, n) for n in shared]


def test_an_option_without_an_attribute_is_recorded_unless_it_has_its_default(tmp_path):
    assert sb.jd_sbss(COORDS, X).to_dict()["options"] == {}
    sb.robust_sbss(COORDS, X, tol=np.float32(0.25), max_sweeps=np.int64(7)).save(tmp_path / "m")
    fit = sb.load(tmp_path / "m")
    assert fit.to_dict()["options"] == {"radial": "winsor", "tol": 0.25, "max_sweeps": 7}
    assert (options_of(fit).tol, options_of(fit).own) == (0.25, {"radial": "winsor"})


def test_the_toolkit_reads_no_private_attribute_of_a_result():
    private = {each.name for each in dataclasses.fields(sb.SBSSResult) if each.name[0] == "_"}
    owners = ("self", "field", "prediction")  # other classes that have attributes of those names
    read = [
        (path.name, ast.unparse(node))
        for path in Path(spbss_toolkit.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Attribute) and node.attr in private
        if ast.unparse(node.value) not in owners
    ]
    assert read == []
