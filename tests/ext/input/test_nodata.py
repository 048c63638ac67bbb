"""Masks and codes for no data are honoured where declared, and pointed out where they are not."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spbss_ext as sb
from support import assert_close, waves

COORDS, X = waves(300)
X = np.exp(X / 3)
RINGS, MODEL = sb.rings([0, 1.5, 3]), sb.Matern(0.5, 2, 1, 0.1)
FIT = sb.jd_sbss(COORDS, X, RINGS)
HOLES = np.zeros(X.shape, bool)
HOLES[5:12, 1] = True
GAPPY, CODED = np.where(HOLES, np.nan, X), np.where(HOLES, -9999, X)

HIDERS = {
    "masked": lambda a, holes: np.ma.array(np.where(holes, -9999, a), mask=holes),
    "list of masked rows": lambda a, holes: list(np.ma.array(a, mask=holes)),
    "_FillValue": lambda a, h: xr.DataArray(np.where(h, -5, a), attrs={"_FillValue": -5}),
    "missing_value": lambda a, h: xr.DataArray(np.where(h, -5, a), attrs={"missing_value": -5}),
    "valid_min": lambda a, h: xr.DataArray(np.where(h, -5, a), attrs={"valid_min": -1}),
    "scaled": lambda a, h: xr.DataArray(
        np.where(h, -5, a * 4 - 2), attrs={"nodata": -5, "scale_factor": 0.25, "add_offset": 0.5}
    ),
    "masked dask": lambda a, h: da.ma.masked_array(da.from_array(np.where(h, -5, a), 100), h),
}
CALLS = {
    "jd_sbss": lambda x, **k: sb.jd_sbss(COORDS, x, RINGS, **k).sources,
    "local_covariances": lambda x, **k: sb.local_covariances(COORDS, x, RINGS, **k),
    "robust_sbss": lambda x, **k: sb.robust_sbss(COORDS, x, RINGS, **k).sources,
    "nonstationary_sbss": lambda x, **k: sb.nonstationary_sbss(COORDS, x, (2, 1), **k).sources,
    "noise_test": lambda x, **k: sb.noise_test(COORDS, x, RINGS, 1, **k).statistic,
    "fit_field": lambda x, **k: sb.fit_field(COORDS, x, models=[MODEL] * 3, **k).sources,
    "kriging": lambda x, **k: sb.ordinary_kriging(COORDS, x, COORDS[5:9], MODEL, **k)[0],
    "sklearn": lambda x, **k: sb.sklearn.SBSS(RINGS, **k).fit_transform(x, coords=COORDS),
    "transform": lambda x, **k: FIT.transform(x),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("hider", HIDERS)
def test_declared_cells_are_missing(call, hider):
    expected = CALLS[call](GAPPY, nan_policy="omit")
    assert_close(CALLS[call](HIDERS[hider](X, HOLES), nan_policy="omit"), expected, 1e-8)


@pytest.mark.parametrize("hider", HIDERS)
def test_declared_cells_in_the_other_arguments(hider):
    hidden = HIDERS[hider](X, HOLES)
    assert_close(sb.compositions.clr(hidden), sb.compositions.clr(GAPPY))
    assert_close(FIT.inverse_transform(hidden), FIT.inverse_transform(GAPPY))
    estimator = sb.sklearn.SBSS(RINGS).fit(X, coords=COORDS)
    assert_close(estimator.inverse_transform(hidden), FIT.inverse_transform(GAPPY))
    with pytest.raises(ValueError, match="NaN"):
        estimator.transform(hidden)
    places = HIDERS[hider](COORDS, HOLES[:, :2])
    for call in (sb.jd_sbss, lambda c, x: sb.ordinary_kriging(COORDS, x, c, MODEL)):
        with pytest.raises(ValueError, match="missing value .* row 5, column 1"):
            call(places, X)
    if hider != "list of masked rows":
        for key in ("groups", "time"):
            with pytest.raises(ValueError, match=f"{key} has a missing value at row 5"):
                sb.jd_sbss(COORDS, X, **{key: HIDERS[hider](np.ones(300), HOLES[:, 1])})


@pytest.mark.parametrize("call", CALLS)
def test_an_undeclared_code_is_pointed_out(call):
    with pytest.warns(sb.DataWarning, match="has -9999 in column 1, which looks like a code"):
        CALLS[call](CODED)


@pytest.mark.parametrize("code", [-99, np.float32(-999.9), -1e32, 3.4e38, 9.96921e36])
def test_one_code_among_many_rows(code):
    coords, data = waves(20_000)
    data[777, 2] = code
    with pytest.warns(sb.DataWarning, match="in column 2"):
        sb.local_covariances(coords, data, "ball:1")
    with pytest.warns(sb.DataWarning, match="in column 2"):
        sb.distributed.jd_sbss(da.from_array(coords, 5000), da.from_array(data, 5000), "ball:1")


def test_negative_limits_and_coded_coordinates_are_pointed_out():
    with pytest.warns(sb.DataWarning, match="has -2 in column 1.*detection limit"):
        sb.jd_sbss(COORDS, np.where(HOLES, -2, X), RINGS)
    with pytest.warns(sb.DataWarning, match="coords has -9999"):
        sb.jd_sbss(np.where(HOLES[:, :2], -9999, COORDS), X, RINGS)


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_negative_values_are_not(seed, recwarn):
    rng = np.random.default_rng(seed)
    counts = np.log1p(rng.poisson(1.5, 300))
    columns = [
        np.round(rng.normal(4, 2.5, 300)),
        np.round(rng.normal(1, 1, 300), 1),
        np.round(rng.uniform(-99.4, 50, 300)),
        rng.choice([-1, 1], 300),
        (counts - counts.mean()) / counts.std(),
    ]
    sb.jd_sbss(COORDS, np.column_stack(columns), RINGS)
    assert not recwarn.list


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
def test_no_complete_row_names_the_columns_and_does_not_advise_omitting(nan_policy):
    frame = pd.DataFrame(GAPPY, columns=["Cu", "Ni", "Zn"]).assign(Zn=np.nan)
    with pytest.raises(ValueError, match="'Zn' lacks 300 of 300, column 'Ni' lacks 7") as caught:
        sb.jd_sbss(COORDS, frame, nan_policy=nan_policy)
    assert "nan_policy" not in str(caught.value)
    with pytest.raises(ValueError, match="column 2 of X lacks"):
        sb.distributed.jd_sbss(COORDS, da.from_array(frame.values, 100), nan_policy=nan_policy)
