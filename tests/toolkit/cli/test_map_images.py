"""The maps of awkward surveys are right, or come with a warning."""

import numpy as np
import pandas as pd
import pytest
import rasterio

import spbss_ext as sb
from support import FAULTS, assert_close
from toolkit.cli.helpers import PPM


def written():
    return pd.read_csv("o.csv")


def test_mostly_zeros_keep_their_mean(predict):
    printed = predict("mostly_zero", "--transform normal_scores --grid 2 --out o.csv")
    assert "warning" not in printed.err
    assert written().Au.mean() == pytest.approx(0.29, abs=0.03)


def test_a_threshold_on_an_upper_limit_brings_a_warning_whose_remedy_works(predict):
    words = "--censored limit --transform normal_scores --grid 3 --out o.csv --exceed"
    assert "use 9999.99" in predict("over_limit", f"{words} Cu=10000 Cu=9999.99").err
    assert written()["Cu_above_9999.99"].mean() == pytest.approx(0.21, abs=0.02)


def test_a_tiny_value_for_non_detects_is_printed_and_its_logarithm_warned_of(predict):
    words = "--censored half --grid 3 --out o.csv --transform"
    printed = predict("lod_one_low", f"{words} log").err
    assert "became 0.15 in 'P'" in printed
    assert "far from their own for P" in printed
    assert "use --transform normal_scores" in printed
    assert "far from" not in predict("lod_one_low", f"{words} normal_scores").err
    assert written().P.mean() == pytest.approx(32, abs=2)


@pytest.mark.parametrize(("name", "axes"), [("four_per_site", "x y"), ("holes", "X Y")])
def test_repeats_are_not_lines(run, name, axes):
    run(f"predict {name}.csv --coords {axes} --grid 50 --out o.csv --no-report")
    samples = pd.read_csv(FAULTS / f"{name}.csv")
    assert written().Cu.mean() == pytest.approx(samples.Cu.mean(), rel=0.1)


def test_intervals_are_no_variables_and_holes_are_held_out_whole(run):
    words = "predict holes.csv --coords X Y Z --grid 99 --out o.csv"
    found = run(f"{words} --cross-validate random")
    assert "2 columns used: Cu, Au" in found.err
    assert "whole holes or lines" in found.err
    assert "not refitted" in found.err
    by_name = run(f"{words} --fold-column BHID")
    ours, theirs = (float(each.out.splitlines()[1].split()[1]) for each in (found, by_name))
    assert ours == pytest.approx(theirs, rel=0.05)


def test_scores_within_holes_say_so():
    table = pd.read_csv(FAULTS / "holes.csv")[:400]
    field = sb.fit_field(table[list("XYZ")], table[["Cu"]], transform="log")
    assert "not between holes" in repr(field.cross_validate())
    assert "not between holes" not in repr(field.cross_validate(groups=table.BHID))


def test_a_small_survey_is_refitted_in_each_fold(run):
    PPM[:30].to_csv("in.csv", index=False)
    printed = run("predict in.csv --coords x y --grid 99 --out o.csv --cross-validate random")
    field = sb.fit_field(PPM[:30][["x", "y"]], PPM[:30][["Cu", "Pb", "Zn"]])
    assert "were refitted in each fold" in printed.err
    assert printed.out.strip() == repr(field.cross_validate(refit=True))


def test_percentages_simulated_beyond_the_samples_bring_a_warning(predict):
    printed = predict("percent", "--transform log --realizations 10 --grid 4 --out o.csv").err
    assert "far beyond the highest sample for recovery_pct" in printed


def test_tiles_draw_other_numbers_from_one_seed(run):
    residuals = []
    for tile in "ab":
        run(f"predict percent.csv --coords x y --realizations 10 --at tile_{tile}.csv --out o.csv")
        maps = written().filter(like="clay_pct")
        residuals.append(maps.filter(like="sim").sub(maps.clay_pct, axis=0).to_numpy().ravel())
    assert abs(np.corrcoef(residuals)[0, 1]) < 0.15


def test_a_grid_crosses_the_dateline(run):
    words = "predict dateline.csv --coords lon lat --metric haversine --grid 0.25 --out"
    run(f"{words} o.csv")
    run(f"{words} o.tif")
    node = written().query("lon < 0").iloc[3]
    with rasterio.open("o.tif") as file:
        assert file.width == written().lon.nunique() == 25
        assert next(file.sample([(node.lon + 360, node.lat)]))[0] == pytest.approx(node.a)


def test_a_grid_covers_its_mask(run):
    words = "predict mask_samples.csv --coords x y --crs EPSG:32635 --grid 20 --out o.csv"
    run(words)
    unmasked = written()
    run(f"{words} --mask lease.geojson")
    assert written().a.count() * 20**2 == pytest.approx(1600**2, rel=0.03)
    assert len(unmasked.round(3).merge(written().round(3))) == len(unmasked)


@pytest.mark.parametrize("options", ["", "--nan-policy partial", "--method robust --columns Cu Zn"])
def test_covariates_and_known_come_from_the_table_of_targets(run, options):
    table = PPM.assign(rock=np.where(PPM.x > PPM.x.median(), "gneiss", "=schist"))
    samples, at = table[:100].drop(columns="Pb").assign(dem=PPM.Pb), table[100:].assign(DEM=PPM.Pb)
    samples.to_csv("in.csv", index=False)
    at.assign(DEM=at.DEM.mask(at.index == 103, -999)).to_csv("at.csv", index=False)
    words = (
        "--covariates dem rock x --known zn --na-values -999 --at at.csv --out o.csv --no-report"
    )
    printed = run(f"predict in.csv --coords x y {words} {options}").err
    assert "covariates: dem, rock (a factor), x" in printed
    assert "1 are left blank" in printed
    found = written().drop(3)
    assert_close(found.Zn, at.Zn.drop(103), 1e-6)
    if "robust" not in options:
        names = ["dem", "rock", "x"]
        field = sb.fit_field(samples[["x", "y"]], samples[["Cu", "Zn"]], covariates=samples[names])
        at = at.rename(columns={"DEM": "dem"}).drop(103)
        expected = field.predict(at[["x", "y"]], covariates=at[names], known=at[["Zn"]])
        assert_close(found[["Cu", "Cu_std"]], np.c_[expected.mean[:, 0], expected.std[:, 0]], 1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--covariates Pb --grid 50", "a grid has no Pb"),
        ("--known Pb --grid 50", "a grid has no Pb"),
        ("--covariates Pb --at tile_a.csv", "tile_a.csv: "),
        ("--known Pb --idw --at ppm.csv", "--known needs kriging"),
        ("--known Pb --transform ilr --at ppm.csv", "use --transform log"),
    ],
)
def test_covariates_and_known_are_refused_before_the_fit(run, words, message):
    assert message in run(f"predict ppm.csv --coords x y {words} --out o.csv", status=1).err


@pytest.mark.parametrize(
    ("levels", "options"),
    [
        (["1", "2", "2a"], ""),
        (["1.1", "1.10", "Q"], ""),
        (["1.1", "1.10", "2"], "--id unit"),
        (["NA", "EU", "SA"], "--na-values -999"),
        (["NA", "EU", "SA"], "--columns Cu Zn"),
    ],
)
def test_a_factor_is_text_in_both_files(run, levels, options):
    number = np.arange(len(PPM)) % 3
    table = PPM[["x", "y", "Cu", "Zn"]].assign(unit=np.take(levels, number))
    table["Cu"] += 1000 * number
    table.to_csv("in.csv", index=False)
    at = table[:2][["x", "y", "unit"]].assign(x=PPM.x.mean(), y=PPM.y.mean())
    at.to_csv("at.csv", index=False)
    words = f"--covariates unit --at at.csv --out o.csv --no-report {options}"
    assert "unit (a factor)" in run(f"predict in.csv --coords x y {words}").err
    found = pd.read_csv("o.csv", dtype={"unit": str}, keep_default_na=False)
    assert found.unit.tolist() == levels[:2]
    assert found.Cu[1] - found.Cu[0] == pytest.approx(1000, abs=50)


def test_non_detects_above_measured_values_bring_a_warning_with_a_remedy_that_works(run):
    words = "--coords x y --transform normal_scores --exceed As=3 --grid 1 --out o.csv --no-report"
    assert "use --censored half" in run(f"predict two_limits.csv {words} --censored limit").err
    assert "below one of its" not in run(f"predict two_limits.csv {words} --censored half").err
    assert written().query("x < 9").iloc[:, -1].mean() < 0.3


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("n", [80, 400])
def test_noise_is_pointed_out_with_gaps_and_without(run, n, share):
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, n**0.5, (n, 2))
    for scale, warned in ((1e-3, True), (3, False)):
        X = sb.simulate(coords, [sb.Matern(1, scale)] * 2, random_state=1)
        X[rng.random(X.shape) < share] = np.nan
        pd.DataFrame(np.c_[coords, X], columns=list("xyab")).to_csv("in.csv", index=False)
        words = "--coords x y --nan-policy partial --grid 3 --out o.csv --no-report"
        assert ("no spatial structure" in run(f"predict in.csv {words}").err) == warned


def test_the_command_matches_its_folds_to_the_map(predict):
    """The true errors of this map are 0.68 and 0.76. Random folds say half that, and lines 1.05."""
    printed = predict("flight_lines", "--grid 0.5 --out o.csv --cross-validate --no-report")
    assert "The folds were chosen to match the map" in printed.err
    found = [float(line.split()[1]) for line in printed.out.splitlines()[1:]]
    assert found == pytest.approx([0.68, 0.76], rel=0.2)
