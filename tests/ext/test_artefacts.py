"""What a laboratory, an instrument or a spreadsheet put into the data does not pass in silence."""

import re
import warnings
from contextlib import nullcontext
from dataclasses import replace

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
        (0.55, COORDS[:, 0] > 15, "column 0 .* mostly holds a few values"),
        (0.45, COORDS[:, 0] > 15, "a component mostly follows a few values of column 0"),
        (0.9, np.arange(900) % 2 == 0, "mostly holds"),  # the campaigns interlock
        (0.9, COORDS[:, 0] > 28, "mostly holds"),
        (0.9, COORDS[:, 0] > 29, None),  # the second is too rare
        (0.12, COORDS[:, 0] > 15, None),  # both are, for any component to follow them
        (0.9, False, None),
    ],
)
def test_it_takes_two_limits_that_a_variable_or_a_component_mostly_tells(
    censored, second, expected
):
    with warns_if(expected, sb.DataWarning, expected):
        fit = sb.jd_sbss(COORDS, with_limits(censored, second), transform="log")
    assert ("follows the detection limits of column 0" in fit.summary()) == bool(expected)


@pytest.mark.parametrize("apart", [False, True])
def test_values_in_even_steps_are_limits_only_in_areas_of_their_own(apart):
    rng = np.random.default_rng(0)
    low = COORDS[:, 0] > 15 if apart else rng.random(900) < 0.5
    column = np.where(rng.random(900) < 0.9, 2 - low, rng.integers(3, 9, 900))
    with warns_if(apart, sb.DataWarning, "is 1 or 2"):
        sb.jd_sbss(COORDS, np.c_[column, X])


def test_counts_and_coarse_values_that_fade_into_the_others_are_no_limits():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(-1.5, 1, (900, 20)))
    coarse = rng.choice([1, 2, 5, 10, 20, 50], 900, p=[0.45, 0.3, 0.12, 0.07, 0.04, 0.02])
    assert sb.jd_sbss(COORDS, np.c_[counts, coarse]).converged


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
    with pytest.warns(
        sb.DataWarning, match="column 0 is around 50 in 30 rows, all at the site of row 7"
    ):
        estimate(*stations(50), time=np.arange(900) // 30)


def with_population(count, widths, between=0):
    """Return a column of both signs, in which some rows lie so many widths from the others."""
    column = np.random.default_rng(0).permutation(np.linspace(-0.5, 0.5, 900) / 0.9)
    order = np.argsort(COORDS[:, 0])
    column[order[:count]] += widths
    column[order[count : count + between]] = widths / 2
    return np.c_[column, X]


@pytest.mark.parametrize(
    ("count", "widths", "between", "expected"),
    [
        (300, 4.5, 0, True),
        (300, 3.5, 0, False),
        (300, 6, 3, True),
        (300, 6, 6, False),  # as along a shore
        (300, 11, 6, True),
        (3, 11, 0, True),
        (1, 11, 0, False),  # which holds too little of the variance
        (3, 9, 0, False),
        (30, 4.4, 0, False),  # and so do these, for that distance
    ],
)
def test_a_population_must_lie_far_off_and_hold_most_of_the_variance(
    count, widths, between, expected
):
    with warns_if(expected, sb.DataWarning, "column 0 is around"):
        sb.jd_sbss(COORDS, with_population(count, widths, between))


@pytest.mark.parametrize("n", [900, 30_000])
def test_one_wild_value_is_found_in_any_row_and_in_any_units(n):
    coords, values = waves(n, 3)
    for row, unit in ((0, 1), (n // 3, 1e-9), (n - 1, 1e9)):
        spoiled = values.copy()
        spoiled[row, 1] = 1e3
        with pytest.warns(
            sb.DataWarning, match=f"column 1 is .* in one row, at the site of row {row},"
        ):
            sb.jd_sbss(coords, (unit * spoiled).astype(np.float32))


@pytest.mark.parametrize("estimate", [sb.robust_sbss, sb.factor_sbss, sb.fit_field])
def test_estimators_that_withstand_wrong_cells_warn_only_of_a_patch_of_them(estimate):
    scattered, patch = X.copy(), with_population(18, 100)
    scattered[::50, 0] += 300
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for values in (scattered, patch):
            estimate(COORDS, values)
    (found,) = (str(each.message) for each in caught if "elsewhere" in str(each.message))
    assert "around 100 in 18 rows" in found


def test_skewness_classes_and_a_single_limit_are_no_populations():
    rng = np.random.default_rng(0)
    skewed = np.exp(3 * rng.normal(size=900))
    columns = [
        skewed,
        skewed * (rng.random(900) < 0.6),
        np.maximum(X[:, 0], np.quantile(X[:, 0], 0.9)),
    ]
    classes = np.where(COORDS[:, 0] > 20, 1000, rng.integers(1, 9, 900))
    assert sb.jd_sbss(COORDS, np.column_stack([*columns, classes])).converged


def fitted(spbss, tmp_path, name, words="--coords x y --transform log"):
    printed = spbss("fit", FAULTS / name, *words.split(), "--out", tmp_path).err
    return printed, (tmp_path / "report.html").read_text(), sb.load(tmp_path / "model.npz")


@pytest.mark.parametrize(
    ("name", "words", "warning", "caveat"),
    [
        (
            "two_units.csv",
            "--coords x y --transform log",
            "'Pb' is around 22,100 in 144 rows, the first at the site of data row 1, and around 20",
            "two levels of column 'Pb'",
        ),
        (
            "limits_interleaved.csv",
            "--coords x y --transform log --censored half",
            "'Cr' (97% is 0.001 or 0.01)",
            "detection limits of column 'Cr'",
        ),
        (
            "resampled_border.tif",
            "",
            "around -9,410 in about 0.49% of the pixels",
            "levels of band",
        ),
    ],
)
def test_the_component_that_follows_an_artefact_is_no_finding(
    spbss, tmp_path, name, words, warning, caveat
):
    printed, page, fit = fitted(spbss, tmp_path, name, words)
    assert warning in printed
    (line,) = (line for line in fit.summary().splitlines() if caveat in line)
    assert "follows the" in page and line.split()[0] not in printed.splitlines()[-1]
    name = line.split()[0]
    assert f"<tr><td>{name}" in page and f'<tr class="good"><td>{name}' not in page


def test_an_artefact_follows_its_component_through_alignment():
    with pytest.warns(sb.DataWarning, match="is around"):
        fit = sb.jd_sbss(COORDS, values := with_population(300, 20))
    previous = replace(fit, unmixing=fit.unmixing[::-1], mixing=fit.mixing[:, ::-1])
    for each, name in ((fit, "IC1"), (fit.align(previous, values), "IC5")):
        (line,) = (line for line in each.summary().splitlines() if "the two levels" in line)
        assert line.split()[0] == name


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("null_island", "3 of the 500 (data row 18, data row 204, data row 341) at about (0, 0)"),
        ("two_zones", "247 of the 500"),
    ],
)
def test_distant_groups_of_sites_are_named(spbss, tmp_path, name, expected):
    assert f"two distant groups: {expected}" in fitted(spbss, tmp_path, f"{name}.csv")[0]
    words = ["--coords", "x", "y", "--grid", 0.5, "--out", tmp_path / "o.csv"]
    assert expected in spbss("predict", FAULTS / f"{name}.csv", *words, status=1).err


def test_groups_and_parallel_lines_may_lie_apart():
    side = np.arange(900) % 2
    assert sb.jd_sbss(COORDS + 1e5 * side[:, None], X, groups=side).converged
    lines = np.c_[30 * COORDS[:, 0], COORDS[:, 1] / 100 + 50 * side]
    assert sb.jd_sbss(lines, X).converged


def test_dask_points_and_pixels_are_screened_for_populations():
    da = pytest.importorskip("dask.array")
    with pytest.warns(sb.DataWarning, match="around 20 in about 33% of the rows"):
        sb.distributed.jd_sbss(COORDS, da.from_array(with_population(300, 20), (300, 5)))
    coords, values = waves(20_000, 2)
    coords[7] = -1e7
    with pytest.warns(sb.DataWarning, match="two distant groups"):
        sb.distributed.jd_sbss(coords, da.from_array(values, (5000, 2)), "ring:0:2")
    cube = scene(40, 40)
    cube[:4, :, 1] *= 1000
    with pytest.warns(sb.DataWarning, match="band 1 is around .* 10% of the pixels"):
        sb.distributed.jd_sbss_grid(da.from_array(cube, (20, 40, 3)))


@pytest.mark.parametrize("transform", ["log", "ilr"])
def test_zeros_that_may_stand_for_not_assayed_get_that_remedy_too(spbss, tmp_path, transform):
    words = ["fit", FAULTS / "not_assayed.csv", "--coords", "x", "y", "--transform", transform]
    words += ["--no-stability", "--out", tmp_path]
    assert "--na-values Ni=0" in spbss(*words, status=1).err
    assert "--na-values Ni=0" in spbss(*words, "--replace-zeros").err
    assert "are incomplete" in spbss(*words, "--na-values", "Ni=0", "--nan-policy", "omit").err


def test_a_rounded_oxide_is_named_with_its_element_alone():
    table = pd.read_csv(FAULTS / "rounded_oxide.csv")
    with pytest.warns(sb.RankWarning, match="columns 'Cu', 'CuO' are"):
        sb.jd_sbss(table[["x", "y"]], table.iloc[:, 2:], transform="ilr")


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
    with pytest.warns(sb.DataWarning, match="two distant groups"):
        sb.jd_sbss(COORDS + 1e5 * (np.arange(900) % 2)[:, None], X)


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
    assert any(re.search(r"'AG' \(9\d% is 0.25 or 0.5\)", line) for line in found)
    silver = pd.read_csv(tmp_path / "loadings.csv", index_col=0).loc["AG"].abs().idxmax()
    assert f"{silver} follows YEAR" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_faulty_station_of_veneto_is_named_and_the_wind_is_not(spbss, tmp_path):
    words = "--coords x y --time timeIndex --no-stability"
    (line,) = warnings_of(spbss, tmp_path, "veneto_weekly.csv.gz", words)
    assert "'deseas_rad' is around 3,250 in 1,177 rows, all at" in line and "sp.ID 58" in line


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
