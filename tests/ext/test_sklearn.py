import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import spbss_ext as sb
from spbss_ext.sklearn import SBSS
from support import assert_close, waves

COORDS, X = waves()
FRAME = pd.DataFrame(X, columns=["Cu", "Ni", "Zn"], index=np.arange(400) * 2 + 7)
FIT = sb.jd_sbss(COORDS, FRAME)


class OnALine(SBSS):
    """The generic checks cannot pass coords, so this puts the rows on a line."""

    def fit(self, X, y=None):
        n = X.shape[0] if hasattr(X, "shape") else len(np.asarray(X))
        return super().fit(X, y, coords=np.arange(n))


@pytest.mark.filterwarnings("ignore::spbss_ext.RankWarning")
@parametrize_with_checks([OnALine()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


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
