import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import spbss_ext as sb
from spbss_ext.sklearn import SBSS
from support import assert_close, waves

COORDS, X = waves()
FRAME = pd.DataFrame(X, columns=["Cu", "Ni", "Zn"], index=np.arange(400) * 2 + 7)
FIT = sb.jd_sbss(COORDS, FRAME)


@pytest.mark.filterwarnings("ignore::spbss_ext.SBSSWarning")
@parametrize_with_checks([SBSS(coord_columns=[0]), SBSS(coord_columns=[0], method="factor")])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_coordinates_may_be_columns_of_the_data():
    table = FRAME.assign(x=COORDS[:, 0], y=COORDS[:, 1])[["x", "Cu", "Ni", "y", "Zn"]]
    for given, columns in ((table, ["x", "y"]), (table, [0, -2]), (table.to_numpy(), (0, 3))):
        model = SBSS(coord_columns=columns).fit(given)
        assert_close(model.transform(given), FIT.sources)
        assert_close(model.inverse_transform(FIT.sources), X)
        assert model.transform(given[:0]).shape == (0, 3)
    columns = make_column_transformer((SBSS(coord_columns=["x", "y"]), list(table)))
    assert_close(columns.fit_transform(table.assign(rock="gneiss")), FIT.sources)
    steps = {"sbss": [PCA(2), SBSS(n_components=3, coord_columns=["x", "y"])]}
    search = GridSearchCV(make_pipeline(SBSS(), LinearRegression()), steps, error_score="raise")
    assert search.fit(table, X @ [1, 2, 3]).best_index_ == 1
    for wrong in (["x", "east"], [0, 0], [9], [], list(table)):
        with pytest.raises(ValueError, match="coord_columns"):
            SBSS(coord_columns=wrong).fit(table)
    with pytest.raises(ValueError, match="just one way"):
        SBSS(coord_columns=["x", "y"]).fit(table, coords=COORDS)


def test_the_transforms_are_within_reach():
    parts = np.exp(FRAME / 5)
    model = SBSS(data_transform="ilr").fit(parts, coords=COORDS)
    assert_close(model.transform(parts), sb.jd_sbss(COORDS, parts, transform="ilr").sources)


def test_a_pickle_need_not_hold_the_training_set():
    coords, rows = waves(30_000, 10)
    frame = pd.DataFrame(rows, index=[f"site {i}" for i in range(len(rows))]).add_prefix("v")
    model = SBSS(keep_sources=False).fit(frame, coords=coords)
    stored = pickle.dumps(model)
    assert len(stored) < 20_000
    assert_close(pickle.loads(stored).transform(frame), sb.jd_sbss(coords, rows).sources)


def test_pipelines():
    y = X @ [1, 2, 3]
    pipeline = make_pipeline(SBSS(n_components=2), LinearRegression()).set_output(
        transform="pandas"
    )
    pipeline = pickle.loads(
        pickle.dumps(sklearn.clone(pipeline).fit(FRAME, y, sbss__coords=COORDS))
    )
    pd.testing.assert_frame_equal(pipeline[0].transform(FRAME), FIT.to_frame()[["IC1", "IC2"]])
    with sklearn.config_context(enable_metadata_routing=True):
        whole = make_pipeline(SBSS(), LinearRegression())
        assert_close(cross_val_score(whole, X, y, params={"coords": COORDS}), np.ones(5))
        by_block = {"cv": GroupKFold(4), "params": {"coords": COORDS, "groups": np.arange(400) % 8}}
        assert_close(cross_val_score(whole, X, y, **by_block), np.ones(4))
    with pytest.raises(ValueError, match="coords"):
        SBSS().fit(X)


@pytest.mark.parametrize("count", [None, 2, 18])
def test_the_factor_method_gives_what_its_function_gives(count):
    rng = np.random.default_rng(0)
    parts = np.exp((X.repeat(7, axis=1) + rng.normal(size=(400, 21))) / 10)
    model = SBSS(method="factor", n_components=count, data_transform="log")
    fit = sb.factor_sbss(COORDS, parts, n_components=count, transform="log")
    sources = pickle.loads(pickle.dumps(model.fit(parts, coords=COORDS))).transform(parts)
    assert_close(sources, fit.sources)
    assert_close(model.mixing_, fit.mixing)
    assert_close(model.inverse_transform(sources), fit.inverse_transform(fit.sources))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "factor", "kernels": [sb.Ball(1), "ring:1:2"]}, "'factor' takes no kernels"),
        ({"method": "factor", "pca": 2}, "'factor' takes no pca"),
        ({"method": "robust", "refine": True}, "'robust' takes no refine"),
        ({"method": "nonstationary"}, "method must be one of 'jd', 'factor', 'robust'"),
    ],
)
def test_an_option_that_the_method_lacks_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SBSS(**options).fit(X, coords=COORDS)
