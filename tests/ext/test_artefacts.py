"""What a laboratory, an instrument or a spreadsheet put into the data does not pass in silence."""

import re
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import FAULTS, assert_close, assert_same_sources, lattice, real_data, scene, waves

COORDS, X = waves(900, 4)
ESTIMATORS = {
    "jd": sb.jd_sbss,
    "refined": lambda *a, **k: sb.jd_sbss(*a, refine="gaussian", **k),
    "factor": sb.factor_sbss,
    "robust": sb.robust_sbss,
    "nonstationary": lambda *a, **k: sb.nonstationary_sbss(*a, (2, 1), variant="sjd", **k),
    "noise": lambda *a, **k: sb.noise_test(*a, "auto", 1, **k).fit,
}
every_estimator = pytest.mark.parametrize("estimate", ESTIMATORS.values(), ids=ESTIMATORS)


def warns_if(expected, category, match):
    """Any other warning of ours is an error, by the settings of pytest."""
    return pytest.warns(category, match=match) if expected else nullcontext()


def with_limits(censored, second):
    """Return a column of which a share is half a limit: 0.25, or 0.5 in the `second` rows."""
    column = np.exp(X[:, 0] / 3)
    column = 1.5 * column / np.quantile(column, censored)
    low = np.random.default_rng(0).random(900) < censored
    return np.c_[np.where(low, np.where(second, 0.5, 0.25), column + 1), np.exp(X[:, 1:] / 3)]


@every_estimator
@pytest.mark.parametrize("transform", ["log", "ilr"])
def test_two_campaigns_with_limits_of_their_own_are_pointed_out(estimate, transform):
    with pytest.warns(sb.DataWarning, match=r"column 0 \(\d+% is 0.25 or 0.5\)"):
        estimate(COORDS, with_limits(0.6, COORDS[:, 0] > 15), transform=transform)


@pytest.mark.parametrize(
    ("censored", "second", "expected"),
    [
        (0.55, COORDS[:, 0] > 15, True),
        (0.45, COORDS[:, 0] > 15, False),
        (0.9, COORDS[:, 0] > 26, True),
        (0.9, COORDS[:, 0] > 28, False),  # the second is too rare
        (0.9, np.arange(900) % 2 == 0, False),  # the two are mixed, as coarse values are
        (0.9, False, False),
    ],
)
def test_it_takes_two_common_values_that_lie_apart(censored, second, expected):
    with warns_if(expected, sb.DataWarning, "two campaigns"):
        sb.jd_sbss(COORDS, with_limits(censored, second))


def test_classes_and_values_cut_off_at_both_ends_are_no_limits():
    smooth = np.sin(COORDS[:, 0] / 4)
    for column in (smooth > 0, np.clip(smooth, -0.3, 0.3)):
        assert sb.jd_sbss(COORDS, np.c_[column, X]).converged


def test_dask_points_are_screened_too():
    da = pytest.importorskip("dask.array")
    with pytest.warns(sb.DataWarning, match="two campaigns"):
        sb.distributed.jd_sbss(COORDS, da.from_array(with_limits(0.6, COORDS[:, 0] > 15), (300, 4)))


def stations(offset):
    """Return 30 stations at 30 times. Their means lie within 1 of 0, but for that of the eighth."""
    rng = np.random.default_rng(0)
    values = np.c_[np.tile(np.linspace(-1, 1, 30), 30), np.zeros((900, 2))]
    values[7::30, 0] = offset
    noise = rng.normal(size=(30, 30, 3))
    return np.tile(COORDS[:30], (30, 1)), values + (noise - noise.mean(axis=0)).reshape(900, 3)


@every_estimator
def test_a_faulty_station_is_named_with_its_variable(estimate):
    place = re.escape(f"({COORDS[7, 0]:.10g}, {COORDS[7, 1]:.10g})")
    with pytest.warns(
        sb.DataWarning, match=f"column 0 averages 50 at the site of row 7, at {place}"
    ):
        estimate(*stations(50), time=np.arange(900) // 30)


@pytest.mark.parametrize(
    ("offset", "noise", "expected"), [(12, 0, True), (9, 0, False), (12, 3, False)]
)
def test_a_station_must_stand_far_off_and_hold_most_of_the_variance(offset, noise, expected):
    coords, values = stations(offset)
    values[:, 0] += noise * values[:, 1]
    with warns_if(expected, sb.DataWarning, "averages 12"):
        sb.jd_sbss(coords, values)  # its rows repeat the sites, so it needs no times


def test_signed_values_are_not_taken_for_limits(read):
    rest = np.linspace(0.007176, 2, 400).round(6)
    anomalies, limits = [-0.051173, -0.048893, -0.005846] * 4, [-0.05, -0.01, -0.005] * 4
    assert len(read("a\n" + "\n".join(map(str, [*anomalies, *rest])))) == 412
    for low in (limits, np.multiply(limits, 1.4297 / 10)):  # as given, and in other units
        with pytest.warns(sb.DataWarning, match="detection limit"):
            read("a\n" + "\n".join(map(str, [*low, *rest[1:]])))


SLIDES = pd.read_csv(FAULTS / "slide_levels.csv")


@every_estimator
def test_groups_with_levels_of_their_own_are_pointed_out(estimate):
    with pytest.warns(sb.DataWarning, match="levels of their own"):
        estimate(SLIDES[["x", "y"]], SLIDES[[*"abc"]], groups=SLIDES.slide)


def test_the_remedy_for_levels_takes_them_out():
    coords, values = SLIDES[["x", "y"]], SLIDES[[*"abc"]]
    with pytest.warns(sb.DataWarning, match="scatter='difference' and whitening='ring:0:1'"):
        sb.jd_sbss(coords, values, groups=SLIDES.slide, scatter="difference")
    options = {"groups": SLIDES.slide, "scatter": "difference", "whitening": "ring:0:1"}
    level = values - values.groupby(SLIDES.slide).transform("mean")
    assert_close(*(sb.jd_sbss(coords, each, **options).unmixing for each in (values, level)), 1e-7)


@pytest.mark.parametrize(("share", "expected"), [(0.5, True), (0.35, False)])
def test_levels_count_by_their_share_of_the_variance(share, expected):
    groups, noise = np.arange(900) % 2, np.random.default_rng(0).normal(size=900)
    column = np.sqrt(share) * (2 * groups - 1) + np.sqrt(1 - share) * noise
    with warns_if(expected, sb.DataWarning, "levels of their own"):
        sb.jd_sbss(COORDS, np.c_[X, column], groups=groups)


def test_groups_that_tile_one_field_or_are_many_and_small_have_no_levels():
    rng = np.random.default_rng(0)
    assert sb.jd_sbss(COORDS, np.c_[X, COORDS[:, 0]], groups=COORDS[:, 0] // 10).converged
    assert sb.jd_sbss(COORDS, X, groups=rng.permutation(900) // 3).converged


@every_estimator
def test_a_column_that_was_derived_and_rounded_is_named_and_gives_no_component(estimate):
    table = pd.read_csv(FAULTS / "derived_column.csv")
    with pytest.warns(sb.RankWarning, match="columns 'FeO', 'Fe2O3', 'FeOT' are .* drop one"):
        fit = estimate(table[["x", "y"]], table.iloc[:, 2:])
    assert fit.sources.shape == (900, 4)
    assert np.abs(fit.transform(table.round(2)) - fit.sources).max() < 0.1


@pytest.mark.parametrize("transform", [None, "log", "ilr"])
@pytest.mark.parametrize("stored", [np.float32, lambda values: values.round(2)])
@pytest.mark.parametrize("place", [0, 4])
def test_a_proportional_column_gives_one_component_fewer(transform, stored, place):
    parts = 50 * np.exp(X / 3)
    given = stored(np.insert(parts, place, 1.43 * parts[:, 0], axis=1))
    with pytest.warns(sb.RankWarning, match=f"columns 0, {place or 1} are linearly dependent"):
        fit = sb.jd_sbss(COORDS, given, transform=transform)
    expected = sb.jd_sbss(COORDS, parts, transform=transform).sources
    assert_same_sources(fit.sources, expected, 5e-3)


@pytest.mark.parametrize(("own", "rank"), [(0.001, 4), (0.02, 5)])
def test_a_column_that_adds_more_than_its_rounding_is_kept(own, rank):
    extra = X[:, 0] + X[:, 1] + own * np.sin(COORDS[:, 0])
    with warns_if(rank == 4, sb.RankWarning, "drop one"):
        assert len(sb.jd_sbss(COORDS, np.c_[X, extra].round(2)).unmixing) == rank


def test_a_raster_may_have_a_derived_band_but_a_quiet_one_has_none():
    cube, rng = 300 * scene(30, 30), np.random.default_rng(0)
    with pytest.warns(sb.RankWarning, match="drop one"):
        sb.jd_sbss_grid(np.dstack([cube, cube.mean(axis=2)]).round())
    # Most directions are rounding error; and then few are, but they fade into the others.
    bands = cube @ rng.random((3, 12))
    fading = bands + rng.normal(size=bands.shape) * np.geomspace(0.02, 200, 12)
    for quiet in (bands, fading):
        assert len(sb.jd_sbss_grid(quiet.round(), "adjacent").unmixing) == 12


def jittered(size):
    rng, sites = np.random.default_rng(0), COORDS[:300] / 3**0.5
    fields = sb.simulate(sites, [sb.Matern(2, 1), sb.Matern(0.25, 0.3)], random_state=0)
    values = np.repeat(fields, 60, axis=0) + 0.3 * rng.normal(size=(18_000, 2))
    return np.repeat(sites, 60, axis=0) + size * rng.normal(size=(18_000, 2)), values


def test_rings_within_the_jitter_of_sites_get_a_warning_with_radii_that_do():
    coords, values = jittered(1e-4)
    with pytest.warns(sb.KernelWarning, match="tight clusters of about 60 rows"):
        sb.factor_sbss(coords, values)
    with pytest.warns(sb.KernelWarning, match="tight clusters") as caught:
        sb.jd_sbss(coords, values)
    kernels = re.search("kernels='(.*)'", str(caught[0].message))[1]
    fit, exact = sb.jd_sbss(coords, values, kernels), sb.jd_sbss(*jittered(0))
    assert sb.mdi(fit.unmixing, exact.mixing) < 0.03
    assert sb.jd_sbss(*jittered(0.1)).converged  # whose clusters touch


def test_two_distant_areas_are_no_jittered_sites():
    assert sb.jd_sbss(COORDS + 1e5 * (np.arange(900) % 2)[:, None], X).converged


def test_a_signal_with_a_negative_eigenvalue_is_mapped_and_not_cut_off_in_silence(spbss, tmp_path):
    path = FAULTS / "negative_signal.csv"
    table = pd.read_csv(path)
    coords, values = table[["x", "y"]], table.iloc[:, 2:]
    for estimate in (sb.jd_sbss, sb.robust_sbss):
        with pytest.warns(sb.KernelWarning, match="n_components=2 leaves out a signal"):
            estimate(coords, values, "ring:0:1", n_components=2)
    sb.jd_sbss(coords, values, "ring:0:1", n_components=1)  # which keeps the stronger one
    remedy = sb.jd_sbss(coords, values, "rings:0,1,2", n_components=2)
    assert remedy.diagonals[0, 1] < -1.9
    words = ["--coords", "x", "y", "--kernels", "ring:0:1", "--no-stability", "--out", tmp_path]
    spbss("fit", path, *words)
    assert re.findall(r'"Map of (IC\d)', (tmp_path / "report.html").read_text()) == ["IC1", "IC4"]


def test_noise_with_a_negative_eigenvalue_is_no_signal():
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=(900, 6))
        assert sb.jd_sbss(lattice(30, 30), noise, "ring:0:1", n_components=3).converged


def warnings_of(spbss, tmp_path, name, words):
    printed = spbss("fit", real_data(name), *words.split(), "--out", tmp_path).err
    return [line for line in printed.splitlines() if line.startswith("warning")]


@pytest.mark.slow
def test_the_campaigns_of_northern_ireland_are_named(spbss, tmp_path):
    words = "--coords EASTING NORTHING --transform ilr --replace-zeros --nan-policy omit --refine"
    found = warnings_of(spbss, tmp_path, "surveys/tellus_ni.csv", words + " --no-stability")
    assert any("column 'AG' (95% is 0.25 or 0.5)" in line for line in found)
    silver = pd.read_csv(tmp_path / "loadings.csv", index_col=0).loc["AG"].abs().idxmax()
    assert f"{silver} follows YEAR" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_faulty_station_of_veneto_is_named_and_the_wind_is_not(spbss, tmp_path):
    words = "--coords x y --time timeIndex --no-stability"
    (line,) = warnings_of(spbss, tmp_path, "veneto_weekly.csv.gz", words)
    assert "'deseas_rad' averages 3232" in line and "sp.ID 58" in line


XY, XYZ = ["x", "y"], ["x", "y", "z"]
CLEAN = {  # the coordinates, the first and last variable, and any groups
    "kola_moss.csv": (["XCOO", "YCOO"], "Ag", "Zn", "COUN"),
    "gemas.csv": (["Xcoord", "Ycoord"], "Al", "Zr", "COUNTRY"),
    "windarling.csv": (["Easting", "Northing"], "Fe", "LOI", None),
    "meuse_all.csv": (XY, "cadmium", "zinc", "ffreq"),
    "ebergoetzen.csv": (XY, "sand", "clay", "geology"),
    "veneto_weather.csv": (XY, "ET0", "log_prec", None),
    "tom_zone.csv.gz": (XYZ, "Ag", "Zn", "hole"),
    "babbitt.csv.gz": (XYZ, "CU", "S", "BHID"),
    "surveys/tellus2013.csv": (["Easting", "Northing"], "Na2O_%", "Pt_ugkg", None),
    "surveys/tellus2016.csv": (["Easting", "Northing"], "Na2O_%", "Pt_ugkg", None),
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_surveys_get_no_warning(name):
    axes, first, last, label = CLEAN[name]
    table = pd.read_csv(real_data(name))
    values = table.loc[:, first:last]
    positive = values.loc[:, ~(values <= 0).any()]
    with warnings.catch_warnings():
        warnings.simplefilter("error", sb.SBSSWarning)
        for groups in (None, table[label]) if label else (None,):
            options = {"groups": groups, "nan_policy": "omit"}
            assert len(sb.jd_sbss(table[axes], values, **options).unmixing) == values.shape[1]
            sb.factor_sbss(table[axes], positive, transform="log", **options)


@pytest.mark.parametrize("name", ["indian_pines", "jasper", "samson"])
def test_clean_cubes_get_no_warning(name):
    cube = np.load(real_data(f"cubes/{name}.npz"))["cube"]
    counts = np.round(cube * 1402) if name == "samson" else cube  # as the sensor gave them
    assert len(sb.jd_sbss_grid(counts, "adjacent", n_components=20).unmixing) == 20
