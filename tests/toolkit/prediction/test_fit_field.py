import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close
from toolkit.fields.cases.plain import AT, COORDS, MODELS, X


def test_other_estimators_and_given_models(tmp_path):
    gappy = X.copy()
    gappy[0] = np.nan
    given = {"separation": sb.robust_sbss(COORDS, X), "models": MODELS}
    found = sb.fit_field(COORDS, gappy, nan_policy="omit", **given)
    assert_close(found.predict(COORDS[1:4]).mean, X[1:4])
    found.save(tmp_path / "f.npz")
    assert (sb.load(tmp_path / "f.npz").predict(AT).std == found.predict(AT, n_threads=7).std).all()
    for data, options, message in [(gappy, {}, "row 0"), (X, {"refine": True}, "already fixes")]:
        with pytest.raises(ValueError, match=message):
            sb.fit_field(COORDS, data, **given, **options)
    with pytest.raises(ValueError, match="space-time"):
        sb.fit_field(COORDS, X, separation=sb.jd_sbss(COORDS, X, time=np.arange(1600) % 2))
