import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import FAULTS, assert_close, lattice

TWICE = pd.read_csv(FAULTS / "rows_twice.csv")
ONCE = TWICE.drop_duplicates()
SITES = pd.read_csv(FAULTS / "ppm.csv")[["x", "y"]].to_numpy()


def split(table):
    return table[["x", "y"]], table[["Cu", "Pb", "Zn"]]


@pytest.mark.parametrize("method", ["random", "spatial"])
def test_exact_copies_count_once(method):
    plain = sb.fit_field(*split(ONCE), "ring:0:150")
    with pytest.warns(sb.DataWarning, match="120 rows are exact copies .* row 120 of row 0"):
        doubled = sb.fit_field(*split(TWICE), separation=plain.separation)
    assert doubled.models == plain.models
    at = SITES[:9] + 20
    assert_close(doubled.predict(at).std, plain.predict(at).std)
    expected = plain.cross_validate(method=method)
    assert_close(doubled.cross_validate(method=method).rmse, expected.rmse, 1e-8)


def test_copies_do_not_steer_refinement_and_are_pointed_out_to_tests_and_errors():
    options = {"refine": True, "transform": "log"}
    fits = [sb.jd_sbss(*split(table), "ring:0:150", **options) for table in (ONCE, TWICE)]
    assert sb.mdi(fits[1].unmixing, fits[0].mixing) < 1e-3
    for call in (
        lambda: sb.noise_test(*split(TWICE), "ring:0:150", 1),
        lambda: sb.estimate_n_signals(*split(TWICE)),
        lambda: sb.standard_errors(fits[1], TWICE[["x", "y"]]),
    ):
        with pytest.warns(sb.DataWarning, match="exact copies|need about") as caught:
            call()
        assert any("exact copies" in str(each.message) for each in caught)


@pytest.mark.parametrize("n_neighbors", [32, 1000])
@pytest.mark.parametrize(("gap", "at"), [(0.2, lattice(40, 40) * 25), (1, SITES[:1] + 20)])
def test_close_samples_that_contradict_a_smooth_model_are_named(n_neighbors, gap, at):
    model = sb.Matern(2.5, 80)
    values = sb.simulate(SITES, model, random_state=0)[:, 0]
    coords, twinned = np.vstack([SITES, SITES[0] + [gap, 0]]), np.r_[values, values[0] + 0.3]
    with pytest.warns(sb.DataWarning, match=r"row 0 at \(625.1, 897.2\) and row 120 .*nugget"):
        sb.ordinary_kriging(coords, twinned, at, model, n_neighbors=n_neighbors)
    with pytest.warns(sb.DataWarning, match="row 120"):
        sb.fit_field(coords, twinned, models=[model]).predict(at, n_neighbors=n_neighbors)
    # The remedy works, and data that follows the model, on any scale, gives no warning.
    corrected = sb.ordinary_kriging(coords, twinned, at, sb.Matern(2.5, 80, 1, 0.05))[0]
    assert np.abs(corrected).max() < 1.2 * np.abs(twinned).max()
    honest = 1000 * sb.simulate(coords, model, random_state=1)
    sb.ordinary_kriging(coords, honest, at, model, n_neighbors=n_neighbors)
