import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import FAULTS, peak_bytes, waves


def test_folds_by_hole():
    table = pd.read_csv(FAULTS / "drillholes.csv").set_axis(np.arange(640) * 2)
    table.iloc[5, 3] = np.nan
    field = sb.fit_field(table[list("xyz")], table[["Fe", "Al"]], nan_policy="omit")
    holes = table.hole.drop(10)
    for method in ("random", "spatial"):
        scores = field.cross_validate(groups=table.hole, method=method)
        assert (pd.Series(scores.folds).groupby(holes.values).nunique() == 1).all()
        assert (scores.rmse > 1.5 * field.cross_validate().rmse).all()
    assert (field.cross_validate(groups=holes, method=method).folds == scores.folds).all()
    assert field.cross_validate(99, groups=holes).folds.max() + 1 == holes.nunique()
    for groups, message in [
        (table.hole[::-1], "different orders"),
        (table.hole[:9], "one entry for each"),
        (table.hole.mask(table.index == 4), r"missing value at row 2 \(4\)"),
        (np.ones(640), "nothing to hold out"),
    ]:
        with pytest.raises(ValueError, match=message):
            field.cross_validate(groups=groups)


@pytest.mark.parametrize("gap", [0, 1e-7])
def test_the_rows_of_one_site_share_a_fold(gap):
    coords = waves(1000)[0]
    coords = np.vstack([coords, coords[:100] + gap])
    model = sb.Matern(1, 2, 0.7, 0.3)
    field = sb.fit_field(coords, sb.simulate(coords, model, random_state=0), models=[model])
    for method in ("random", "spatial"):
        scores = field.cross_validate(method=method)
        assert (scores.folds[:100] == scores.folds[1000:]).all()
    assert field.cross_validate().coverage == pytest.approx(0.9, abs=0.03)


def test_a_tight_cluster_takes_linear_memory():
    coords = np.vstack([waves(9000)[0], 50 + 1e-7 * waves(8000)[0]])
    values = np.random.default_rng(0).normal(size=17_000)
    field = sb.fit_field(coords, values, models=[sb.Matern(0.5, 1, 1, 1)])
    assert peak_bytes(lambda: field.cross_validate(2)) < 50e6
    assert len(set(field.cross_validate(2).folds[9000:])) == 1
