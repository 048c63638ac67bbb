import pickle

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import FAULTS, assert_close
from toolkit.fields.cases.skewed import AT, COORDS, X

NAMED = pd.DataFrame(X, columns=["Cu", "Ni"])
PPM = pd.read_csv(FAULTS / "ppm.csv")


@pytest.mark.parametrize("transform", [None, "log", "normal_scores", "ilr"])
def test_a_sample_comes_back_as_it_is(transform):
    values = PPM[["Cu", "Pb", "Zn"]]
    found = sb.fit_field(PPM[["x", "y"]], values, transform=transform).predict(PPM[["x", "y"]])
    for each in (found, pickle.loads(pickle.dumps(found))):
        assert_close([each.mean, each.quantile(0.05)], [values, values])
        assert not each.std.any()
        assert not each.exceedance(values[["Zn", "Cu", "Pb"]]).any()
        assert each.exceedance(values * 0.999).all()


def test_thresholds_are_matched_by_name():
    field = sb.fit_field(COORDS, NAMED, transform="log")
    found = field.predict(AT[:2])
    both = found.exceedance([1, 2])
    for named in ({"Ni": 2, "Cu": 1}, pd.Series({"Ni": 2, "Cu": 1}), [[1, 2]] * 2):
        assert_close(found.exceedance(named), both)
    for named in ({"Ni": 2}, pd.Series({"Ni": 2}), pd.DataFrame({"Ni": [2, 2]}), {"Ni": [2, 2]}):
        assert_close(found.exceedance(named), both * [np.nan, 1])
    for call, message in [
        (lambda: found.exceedance({"Zn": 1}), "'Zn', but the variables are Cu, Ni"),
        (lambda: found.exceedance([1, 2, 3]), r"shape \(3,\)"),
        (lambda: found.quantile(95), "between 0 and 1"),
        (lambda: field.predict(AT, method="idw").quantile(0.5), "no error model"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
