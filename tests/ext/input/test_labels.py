"""Labels on rows, columns and places are matched or refused, in every argument that has them."""

import dask.dataframe as dd
import geopandas as gpd
import libpysal.graph
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import spbss_ext as sb
from support import FAULTS, assert_close, lattice, polars, waves

COORDS, X = waves(150)
NAMES, RINGS, MODEL = ["Cu", "Ni", "Zn"], sb.rings([0, 1.5, 3]), sb.Matern(1, 2, 1, 0.1)
TABLE = pd.DataFrame(np.c_[COORDS, X], [f"S{i}" for i in range(150)], ["x", "y", *NAMES])
TABLE = TABLE.assign(half=np.arange(150) % 2)
PLACES, VALUES = TABLE[["x", "y"]], TABLE[NAMES]
ORDER = np.random.default_rng(0).permutation(150)
FIT = sb.jd_sbss(PLACES, VALUES, RINGS)
GROUPED = sb.jd_sbss(PLACES, VALUES, RINGS, groups=TABLE.half)
FIELD = sb.fit_field(PLACES, VALUES, separation=FIT, models=[MODEL] * 3)
AT = pd.DataFrame({"x": [1.0, 2, 9], "y": [7.0, 5, 3]})

ENTRY_POINTS = {
    "jd_sbss": (lambda c, x, **k: sb.jd_sbss(c, x, RINGS, **k), "groups time"),
    "local_covariances": (lambda c, x, **k: sb.local_covariances(c, x, RINGS, **k), "groups time"),
    "robust_sbss": (sb.robust_sbss, "groups time"),
    "nonstationary_sbss": (
        lambda c, x, blocks=(2, 1), **k: sb.nonstationary_sbss(c, x, blocks, **k),
        "groups time blocks",
    ),
    "noise_test": (lambda c, x, **k: sb.noise_test(c, x, RINGS, 1, **k), "groups time"),
    "estimate_n_signals": (sb.estimate_n_signals, "groups time"),
    "select_kernels": (lambda c, x, **k: sb.select_kernels(c, x, ["ball:1"], **k), "groups"),
    "fit_field": (sb.fit_field, ""),
    "fit_field, given": (lambda c, x: sb.fit_field(c, x, separation=FIT, nan_policy="omit"), ""),
    "ordinary_kriging": (lambda c, x: sb.ordinary_kriging(c, x, AT, MODEL), ""),
    "sklearn": (lambda c, x, **k: sb.sklearn.SBSS().fit(x, coords=c, **k), "groups time"),
    "lag_correlations": (sb.plot.lag_correlations, "groups"),
    "reference": (lambda c, x, **k: sb.reference.jd_sbss(c, x, RINGS, **k), "groups time"),
}
ARGUMENTS = [(n, a) for n, (_, more) in ENTRY_POINTS.items() for a in ["X", *more.split()]]
FRAMES = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: polars().DataFrame(frame.to_dict("list")),
    "arrow": lambda frame: pa.table(frame.to_dict("list")),
    "record batch": lambda frame: pa.RecordBatch.from_pydict(frame.to_dict("list")),
    "dictionary": lambda frame: frame.to_dict("list"),
    "dictionary of series": lambda frame: frame.to_dict("series"),
    "records": lambda frame: frame.to_records(index=False),
    "dataset": lambda frame: frame.to_xarray(),
    "data array": lambda frame: xr.DataArray(frame, dims=["sample", "element"]),
    "dask": lambda frame: dd.from_pandas(frame.reset_index(drop=True), 2),
}


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("name", "argument"), ARGUMENTS)
def test_shuffled_rows_are_refused(name, argument):
    call = ENTRY_POINTS[name][0]
    with pytest.raises(ValueError, match="same row labels in different orders"):
        if argument == "X":
            call(PLACES, VALUES.iloc[ORDER])
        else:
            call(PLACES, VALUES, **{argument: TABLE.half.iloc[ORDER]})


@pytest.mark.parametrize(
    "call",
    [
        lambda: sb.standard_errors(FIT, PLACES.iloc[ORDER]),
        lambda: sb.standard_errors(GROUPED, PLACES, groups=TABLE.half.iloc[ORDER]),
        lambda: sb.plot.component_map(FIT, PLACES.iloc[ORDER]),
        lambda: sb.plot.component_maps(FIT, PLACES.iloc[ORDER]),
        lambda: sb.plot.prediction_maps(FIELD.predict(AT), AT[::-1]),
        lambda: sb.plot.pair_counts(PLACES, groups=TABLE.half.iloc[ORDER]),
        lambda: sb.compositions.replace_zeros(VALUES.abs(), limits=VALUES.abs().iloc[ORDER]),
        lambda: sb.jd_sbss(PLACES.set_axis(ORDER // 2), VALUES.set_axis(np.arange(150) // 2)),
        lambda: sb.jd_sbss(PLACES, FRAMES["data array"](VALUES.iloc[ORDER])),
        lambda: sb.jd_sbss(PLACES, FRAMES["dataset"](VALUES.iloc[ORDER])),
    ],
)
def test_shuffled_rows_are_refused_in_later_calls_and_other_containers(call):
    with pytest.raises(ValueError, match="same row labels in different orders"):
        call()


def test_other_labels_warn_unless_one_side_only_counts_its_rows():
    with pytest.warns(sb.DataWarning, match="labelled S1 in X and S0 in coords"):
        sb.jd_sbss(PLACES[:-1], VALUES[1:], RINGS)
    assert_close(sb.jd_sbss(PLACES, VALUES.reset_index(drop=True), RINGS).sources, FIT.sources)


def test_the_labels_of_a_graph():
    near = np.linalg.norm(COORDS[:, None] - COORDS, axis=2) <= 2
    frame = pd.DataFrame(near * 1.0, TABLE.index, TABLE.index)
    expected = sb.jd_sbss(COORDS, X, "ball:2").sources
    assert_close(sb.jd_sbss(PLACES, VALUES, sb.Weights(frame.iloc[:, ORDER])).sources, expected)
    graph = libpysal.graph.Graph.from_dicts({i: list(frame.index[frame[i] > 0]) for i in frame})
    assert_close(sb.jd_sbss(PLACES, VALUES, sb.Weights(graph)).sources, expected)
    for given in (frame, graph, graph.to_W()):
        with pytest.raises(ValueError, match="different orders"):
            sb.jd_sbss(PLACES.iloc[ORDER], VALUES.iloc[ORDER], sb.Weights(given))
    numbered = sb.Weights(pd.DataFrame(near * 1.0))
    with pytest.warns(sb.DataWarning, match="numbers its rows"):
        sb.jd_sbss(COORDS, VALUES.set_axis(ORDER), numbered)


@pytest.mark.parametrize("kind", FRAMES)
def test_columns_are_matched_by_name_in_every_container(kind):
    make, shuffled = FRAMES[kind], VALUES[["Zn", "Cu", "Ni"]]
    fit = sb.jd_sbss(make(PLACES), make(VALUES), RINGS)
    assert fit.columns == tuple(NAMES)
    assert (fit.sources == FIT.sources).all()
    assert_close(FIT.transform(make(shuffled)), FIT.sources)
    assert_close(FIT.inverse_transform(make(FIT.to_frame().iloc[:, ::-1])), X)
    field = sb.fit_field(COORDS, make(shuffled), separation=FIT, models=FIELD.models)
    assert_close(field.sources, FIT.sources)
    swapped, expected = make(AT[["y", "x"]]), FIELD.predict(AT.to_numpy()).mean
    assert_close(FIELD.predict(swapped).mean, expected)
    kriged = sb.ordinary_kriging(make(PLACES), X, swapped, MODEL)
    assert_close(kriged, sb.ordinary_kriging(COORDS, X, AT.to_numpy(), MODEL))
    with pytest.raises(ValueError, match="lacks the columns 'Ni'"):
        FIT.transform(make(VALUES.rename(columns={"Ni": "Co"})))


def test_labels_of_single_rows_cubes_and_small_matrices():
    assert_close(FIT.transform(TABLE.iloc[3][::-1]), FIT.sources[3])
    assert_close(FIT.inverse_transform(FIT.to_frame().iloc[3][::-1]), X[3])
    assert_close(FIELD.predict(AT.iloc[1][::-1]).mean, FIELD.predict(AT[1:2]).mean)
    cube = xr.DataArray(X.reshape(10, 15, 3), {"element": NAMES}, ["y", "x", "element"])
    turned = cube.transpose("element", ...)[::-1]
    for data in (turned, turned.to_dataset("element")):
        assert_close(FIT.transform(data), FIT.sources.reshape(10, 15, 3))
    with pytest.warns(sb.DataWarning, match="matched by position"):
        FIT.transform(cube.assign_coords(element=[1, 2, 3]))
    kept = FIT.inverse_transform(FIT.to_frame()[["IC3", "IC1"]], keep=[0, 2])
    assert_close(kept, FIT.sources[:, ::2] @ FIT.mixing[:, ::2].T + FIT.mean)
    assert sb.mdi(FIT.to_frame("unmixing"), FIT.to_frame("mixing")[::-1]) < 1e-12
    parts = pd.DataFrame({"a": [0.0, 1], "b": [2.0, 0]})
    for limits in (pd.Series({"b": 10, "a": 2}), {"b": 10, "a": 2}):
        found = sb.compositions.replace_zeros(parts, limits=limits, fraction=0.5)
        assert found.tolist() == [[1, 2], [1, 5]]
    estimator = sb.sklearn.SBSS(RINGS).fit(VALUES, coords=PLACES)
    assert_close(estimator.inverse_transform(FIT.to_frame().iloc[:, ::-1]), X)


@pytest.mark.parametrize("names", [["Y", "X"], ["Northing", "Easting"], ["y", "note", "x"]])
def test_targets_are_matched_by_what_their_headings_mean(names, tmp_path):
    FIELD.save(tmp_path / "m.npz")
    at = AT.assign(note="a")[["y", "note", "x"] if len(names) == 3 else ["y", "x"]]
    found = sb.load(tmp_path / "m.npz").predict(at.set_axis(names, axis=1))
    assert_close(found.mean, FIELD.predict(AT.to_numpy()).mean)
    with pytest.raises(ValueError, match="rename them"):
        FIELD.predict(AT.set_axis(["y", "u"], axis=1))


UTM = pd.read_csv(FAULTS / "utm.csv")
POINTS = gpd.GeoSeries.from_xy(UTM.x, UTM.y, crs=32635)
TARGETS = gpd.read_file(FAULTS / "targets_3857.geojson")


def test_a_model_keeps_its_crs_and_targets_are_reprojected(tmp_path):
    data, model = UTM[["Cu", "Pb", "Zn"]], sb.Matern(0.5, 200)
    sb.fit_field(POINTS, data, models=[model] * 3).save(tmp_path / "m.npz")
    field, projected = sb.load(tmp_path / "m.npz"), TARGETS.to_crs(32635).get_coordinates()
    assert (field.crs, field.separation.crs) == ("EPSG:32635",) * 2
    expected = sb.ordinary_kriging(UTM[["x", "y"]], data, projected, model)[0]
    assert np.ptp(expected[:, 0]) > 5
    for at in (TARGETS, TARGETS.to_crs(4326)):
        assert_close(field.predict(at).mean, expected, 1e-6)
        assert_close(sb.ordinary_kriging(POINTS, data, at, model)[0], expected, 1e-6)
    for method in ("kriging", "idw"):
        with pytest.warns(sb.DataWarning, match="every location in at lies .* from the samples"):
            field.predict(TARGETS.get_coordinates(), method=method)


def test_headings_that_say_degrees():
    table = pd.read_csv(FAULTS / "lat_lon.csv")
    data, right = table[["Cu", "Pb", "Zn"]], table[["Longitude", "Latitude"]]
    expected = sb.jd_sbss(right, data, metric="haversine")
    with pytest.warns(sb.DataWarning, match="longitude comes first"):
        swapped = sb.jd_sbss(table[["Latitude", "Longitude"]], data, metric="haversine")
    assert (swapped.sources == expected.sources).all()
    for call in (lambda: sb.jd_sbss(right, data), lambda: sb.simulate(right, MODEL)):
        with pytest.warns(sb.DataWarning, match="suggest degrees.*haversine"):
            call()
    with pytest.warns(sb.DataWarning, match="first to run east"):
        sb.jd_sbss(PLACES[["y", "x"]], VALUES, "ball:2:azimuth=30")


def test_the_z_of_points():
    flat = gpd.GeoSeries.from_xy(*COORDS.T, np.zeros(150))
    field = sb.fit_field(flat, X, separation=FIT, models=FIELD.models)
    assert_close(field.coords, COORDS)
    assert_close(field.predict(np.c_[AT, np.zeros(3)]).mean, FIELD.predict(AT).mean)

    deep, data = waves(150, d=3)
    points = gpd.GeoSeries.from_xy(*deep.T)
    points[4] = None
    fit = sb.jd_sbss(points, data, RINGS, nan_policy="omit")
    expected = sb.jd_sbss(np.delete(deep, 4, 0), np.delete(data, 4, 0), RINGS)
    assert_close(np.delete(fit.sources, 4, 0), expected.sources)
    level = np.c_[deep[:5, :2], np.ones(5)]
    found = sb.ordinary_kriging(deep, data, gpd.GeoSeries.from_xy(*level.T), MODEL)
    assert_close(found, sb.ordinary_kriging(deep, data, level, MODEL))
    points[4] = gpd.points_from_xy([1], [1])[0]
    with pytest.warns(sb.DataWarning, match="Z of the points .* only some"):
        sb.jd_sbss(points, data, RINGS)


@pytest.mark.parametrize("key", ["groups", "time"])
def test_a_fit_remembers_its_groups_and_times(key, tmp_path):
    sb.jd_sbss(PLACES, VALUES, RINGS, **{key: TABLE.half}).save(tmp_path / "m.npz")
    fit, one = sb.load(tmp_path / "m.npz"), TABLE.half == 0
    with pytest.raises(ValueError, match=f"made with {key}"):
        sb.standard_errors(fit, PLACES)
    given = {"separation": fit, "models": FIELD.models}
    with pytest.raises(ValueError, match=f"fitted with {key}.*rows of one"):
        sb.fit_field(PLACES, VALUES, **given)
    with pytest.warns(sb.DataWarning, match="rows of one"):
        sb.fit_field(PLACES[:100], VALUES[:100], **given)
    assert_close(sb.fit_field(PLACES[one], VALUES[one], **given).sources, fit.sources[one])


def test_standard_errors_need_the_sites_and_groups_of_the_fit():
    assert np.isfinite(sb.standard_errors(GROUPED, COORDS, groups=TABLE.half)).all()
    for fit, coords, groups, message in [
        (FIT, COORDS, TABLE.half, "without groups"),
        (GROUPED, COORDS, np.arange(150) // 75, "do not give the matrices"),
        (FIT, COORDS[ORDER], None, "do not give the matrices"),
        (FIT, COORDS * 2, None, "do not give the matrices"),
    ]:
        with pytest.raises(ValueError, match=message):
            sb.standard_errors(fit, coords, groups=groups)


STATIONS, STEPS = np.tile(lattice(3, 2), (25, 1)), np.arange(150) // 6


def lagged_pairs(time, lag, library=sb):
    return library.jd_sbss(STATIONS, X, f"ball:0.5:lag={lag}", time=time).pair_counts[0]


@pytest.mark.parametrize("library", [sb, sb.reference])
@pytest.mark.parametrize(
    "store",
    [
        np.asarray,
        pd.Series,
        lambda a: polars().Series(a),
        pa.array,
        lambda a: pd.array(a, "Float32"),
    ],
)
def test_times_are_rounded_as_their_stored_type_is(store, library):
    assert lagged_pairs(store(STEPS.astype("f4") * np.float32(0.1)), 0.1, library) == 144


def test_times_too_coarse_for_the_lag():
    with pytest.raises(ValueError, match="too coarse"):
        lagged_pairs((1e6 + STEPS * 0.1).astype("f4"), 0.1)
    assert lagged_pairs((1e7 + STEPS).astype("f4"), 1) == 144


@pytest.mark.parametrize(
    "months",
    [
        pd.date_range("2020", periods=25, freq="MS"),
        pd.date_range("2020", periods=25, freq="MS", tz="Europe/London"),
        pd.date_range("2020", periods=25, freq="MS") - pd.Timedelta(days=1),
        pd.period_range("2020-01", periods=25, freq="M"),
        np.datetime64("2020-01") + np.arange(25),
    ],
)
def test_lags_in_months(months):
    assert [lagged_pairs(months[STEPS], lag) for lag in ("1M", "1Y")] == [24 * 6, 13 * 6]
    with pytest.raises(ValueError, match="whole months apart"):
        lagged_pairs(pd.date_range("2020", periods=25, freq="7D")[STEPS], "1M")


def test_a_float32_lattice_has_the_pairs_of_the_exact_one():
    grid = lattice(10, 15)
    expected = sb.jd_sbss(grid, X, "rings:0,1,2,5").pair_counts
    for library in (sb, sb.reference):
        fit = library.jd_sbss((grid * 0.1 + 3).astype("f4"), X, "rings:0,0.1,0.2,0.5")
        assert list(fit.pair_counts) == list(expected)
    scattered = COORDS.astype("f4")
    fits = [sb.jd_sbss(coords, X) for coords in (scattered, scattered.astype(float))]
    assert (fits[0].sources == fits[1].sources).all()
