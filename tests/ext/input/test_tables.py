"""Frames, compositions, scikit-learn and plots."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spbss_ext as sb
from support import assert_close, polars, waves

COORDS, X = waves()
FRAME = pd.DataFrame(X, columns=["Cu", "Ni", "Zn"], index=np.arange(400) * 2 + 7)
FIT = sb.jd_sbss(COORDS, FRAME)


def test_labels_are_kept_and_matched():
    assert FIT.to_frame().index.equals(FRAME.index)
    assert FIT.to_frame("mixing").loc["Ni", "IC3"] == FIT.mixing[1, 2]
    assert "Cu" in FIT.summary()
    shuffled = FRAME[["Zn", "Cu", "Ni"]].assign(note="text")
    assert_close(FIT.transform(shuffled), FIT.sources)
    with pytest.raises(ValueError, match="lacks the columns 'Ni'"):
        FIT.transform(FRAME[["Cu", "Zn"]])
    with pytest.raises(TypeError, match="column 'note'"):
        sb.jd_sbss(COORDS, shuffled)
    with pytest.raises(ValueError, match="different orders"):
        sb.jd_sbss(pd.DataFrame(COORDS, FRAME.index)[::-1], FRAME)
    assert_close(FIT.transform(polars().from_pandas(shuffled)), FIT.sources)


def test_the_index_in_an_arrow_table_is_no_variable():
    coords, X = waves(300)
    frame = pd.DataFrame(X, columns=list("abc"))[X[:, 0] > np.median(X[:, 0])]
    fit = sb.jd_sbss(coords[frame.index], pa.Table.from_pandas(frame))
    assert fit.columns == tuple("abc")
    assert fit.index.equals(frame.index)
