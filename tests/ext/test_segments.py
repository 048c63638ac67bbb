import datetime

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import assert_close, waves

COORDS, X = waves(600)
RNG = np.random.default_rng(0)
TIME, GROUPS = RNG.integers(0, 5, 600), RNG.choice(["a", "b"], 600)


@pytest.mark.parametrize(
    ("time", "lag"),
    [
        (TIME * 0.1 + 2020, 0.1),
        (TIME + 2**60, 1),
        (np.datetime64("2020-01-31") + 7 * TIME, np.timedelta64(1, "W")),
        (np.datetime64("2020-01") + TIME, np.timedelta64(1, "M")),
        (pd.Series(pd.to_datetime(TIME, unit="D", utc=True)), pd.Timedelta(days=1)),
        ([datetime.date(2020, 1, 1 + t) for t in TIME], datetime.timedelta(1)),
    ],
)
def test_times_of_any_kind(time, lag):
    expected = sb.local_covariances(COORDS, X, ["ball:3:lag=1", "ball:3:lag=0"], time=TIME)
    assert_close(
        sb.local_covariances(COORDS, X, [sb.Ball(3, lag=lag), "ball:3:lag=0"], time=time), expected
    )


def test_lags_that_cannot_work():
    with pytest.raises(ValueError, match="needs time="):
        sb.jd_sbss(COORDS, X, "ball:1:lag=1")
    with pytest.raises(ValueError, match="no pair.*lags"):
        sb.jd_sbss(COORDS, X, "ball:1:lag=0.5", time=TIME)
    with pytest.raises(TypeError, match="timedelta64"):
        sb.jd_sbss(COORDS, X, "ball:1:lag=1", time=np.datetime64("2020-01-01") + TIME)


def test_a_long_series_at_one_site_costs_only_its_lags():
    n = 200_000
    fit = sb.jd_sbss(
        np.zeros((n, 2)), waves(n)[1], ["ball:0:lag=1", "ball:0:lag=5"], time=np.arange(n)
    )
    assert list(fit.pair_counts) == [n - 1, n - 5]


def test_slides_that_share_coordinates():
    twice = sb.jd_sbss(
        np.tile(COORDS, (2, 1)), np.tile(X, (2, 1)), "ball:2", groups=np.arange(1200) // 600
    )
    once = sb.jd_sbss(COORDS, X, "ball:2")
    assert twice.pair_counts == 2 * once.pair_counts
    assert_close(twice.unmixing, once.unmixing)
    with pytest.raises(ValueError, match="groups has a missing value at row 599"):
        sb.jd_sbss(COORDS, X, groups=["a"] * 599 + [None])
