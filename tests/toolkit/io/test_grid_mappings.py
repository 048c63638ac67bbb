"""Each grid mapping of the CF conventions' appendix F, against a PROJ string derived by hand."""

import numpy as np
import pyproj
import pytest

from spbss_toolkit.io.grid_mappings import crs_from_cf

LON, LAT = "longitude_of_projection_origin", "latitude_of_projection_origin"
MERIDIAN, POLE = "longitude_of_central_meridian", "straight_vertical_longitude_from_pole"
PARALLEL, SCALE = "standard_parallel", "scale_factor_at_projection_origin"
HEIGHT = {"perspective_point_height": 35785831}
ORIGIN, CONE = {LON: -96, LAT: 40}, {MERIDIAN: -96, LAT: 40}
AT = "lon_0=-96 lat_0=40"
POLAR, TM_SCALE = "polar_stereographic", "scale_factor_at_central_meridian"
GEOS = "geos lon_0=-96 h=35785831 sweep="

MAPPINGS = [
    ("albers_conical_equal_area", CONE | {PARALLEL: [29, 45]}, f"aea {AT} lat_1=29 lat_2=45"),
    ("albers_conical_equal_area", ORIGIN | {PARALLEL: [45, 29]}, f"aea {AT} lat_1=29 lat_2=45"),
    ("albers_conical_equal_area", CONE | {PARALLEL: 35}, f"aea {AT} lat_1=35 lat_2=35"),
    ("azimuthal_equidistant", ORIGIN, f"aeqd {AT}"),
    ("geostationary", {LON: -96, LAT: 0, "sweep_angle_axis": "x"} | HEIGHT, GEOS + "x"),
    ("geostationary", {LON: -96, "sweep_angle_axis": "Y"} | HEIGHT, GEOS + "y"),
    ("geostationary", {LON: -96, "fixed_angle_axis": "x"} | HEIGHT, GEOS + "y"),
    ("geostationary", {LON: -96, "fixed_angle_axis": "y"} | HEIGHT, GEOS + "x"),
    ("lambert_azimuthal_equal_area", ORIGIN, f"laea {AT}"),
    ("lambert_conformal_conic", CONE | {PARALLEL: [29, 45]}, f"lcc {AT} lat_1=29 lat_2=45"),
    ("lambert_conformal_conic", ORIGIN | {PARALLEL: [35, 35]}, f"lcc {AT} lat_1=35"),
    ("lambert_conformal_conic", CONE | {PARALLEL: 35}, f"lcc {AT} lat_1=35"),
    ("lambert_conformal_conic", {MERIDIAN: -96, PARALLEL: [40]}, f"lcc {AT} lat_1=40"),
    ("lambert_cylindrical_equal_area", {MERIDIAN: -96, PARALLEL: 30}, "cea lon_0=-96 lat_ts=30"),
    ("lambert_cylindrical_equal_area", {MERIDIAN: -96, SCALE: 0.8}, "cea lon_0=-96 k_0=0.8"),
    ("mercator", {LON: -96, PARALLEL: 30}, "merc lon_0=-96 lat_ts=30"),
    ("mercator", {LON: -96, SCALE: 0.9}, "merc lon_0=-96 k_0=0.9"),
    ("mercator", {LON: -96, PARALLEL: 60, SCALE: 0.5}, "merc lon_0=-96 lat_ts=60"),
    ("orthographic", ORIGIN, f"ortho {AT}"),
    (POLAR, {POLE: -45, LAT: 90, PARALLEL: 70}, "stere lon_0=-45 lat_0=90 lat_ts=70"),
    (POLAR, {LON: -45, LAT: 90, PARALLEL: 70}, "stere lon_0=-45 lat_0=90 lat_ts=70"),
    (POLAR, {LON: 10, LAT: -90, PARALLEL: -71}, "stere lon_0=10 lat_0=-90 lat_ts=-71"),
    (POLAR, {LON: 10, LAT: -90, PARALLEL: 71}, "stere lon_0=10 lat_0=-90 lat_ts=-71"),
    (POLAR, {POLE: 10, LAT: -90, SCALE: 0.99}, "stere lon_0=10 lat_0=-90 k_0=0.99"),
    (POLAR, {LON: 315, POLE: -45, LAT: 90, SCALE: 1}, "stere lon_0=-45 lat_0=90"),
    ("sinusoidal", {LON: -96}, "sinu lon_0=-96"),
    ("sinusoidal", {MERIDIAN: -96}, "sinu lon_0=-96"),
    ("stereographic", ORIGIN | {SCALE: 0.99}, f"stere {AT} k_0=0.99"),
    ("transverse_mercator", CONE | {TM_SCALE: 0.99}, f"tmerc {AT} k_0=0.99"),
    ("vertical_perspective", ORIGIN | HEIGHT, f"nsper {AT} h=35785831"),
]  # fmt: skip
FIGURES = [
    ({}, "ellps=WGS84"),
    ({"earth_radius": 6371000}, "R=6371000"),
    ({"semi_major_axis": 6371000}, "R=6371000"),
    ({"semi_major_axis": 6371000, "inverse_flattening": 0}, "R=6371000"),
    ({"semi_major_axis": 6371000, "semi_minor_axis": 6371000}, "R=6371000"),
    ({"semi_major_axis": 6378388, "inverse_flattening": 297}, "a=6378388 rf=297"),
    ({"semi_major_axis": 6378206.4, "semi_minor_axis": 6356583.8}, "a=6378206.4 b=6356583.8"),
]
FALSE = {"false_easting": 2e5, "false_northing": -1e5}


def by_hand(words):
    return pyproj.CRS("+proj=" + " +".join(words.split()))


def assert_same_places(crs, expected, x=(4e5, -3e5), y=(-6e5, 5e5)):
    """Compare the longitudes and latitudes of some points, to about a centimetre."""
    found, wanted = (
        pyproj.Transformer.from_crs(each, each.geodetic_crs, always_xy=True).transform(x, y)
        for each in (crs, expected)
    )
    assert np.isfinite(wanted).all()
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("name", "parameters", "proj"), MAPPINGS)
def test_each_mapping_on_each_figure_of_the_earth(name, parameters, proj):
    for figure, earth in FIGURES:
        crs = crs_from_cf({"grid_mapping_name": name} | parameters | figure | FALSE)
        assert_same_places(crs, by_hand(f"{proj} {earth} x_0=2e5 y_0=-1e5"))


@pytest.mark.parametrize(("name", "parameters", "proj"), MAPPINGS)
def test_numbers_may_be_arrays_or_text(name, parameters, proj):
    for spell in (np.atleast_1d, lambda value: ", ".join(map(str, np.atleast_1d(value)))):
        spelt = {k: v if isinstance(v, str) else spell(v) for k, v in parameters.items()}
        crs = crs_from_cf({"grid_mapping_name": name} | spelt)
        assert_same_places(crs, by_hand(f"{proj} ellps=WGS84"))


def on_globe(mapping, x, y):
    return pyproj.Transformer.from_crs(crs_from_cf(mapping), 4326, always_xy=True).transform(x, y)


def test_a_rotated_pole():
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    assert on_globe(pole, 0, 0) == pytest.approx((18, 50.75))  # a quarter turn beyond the pole
    assert on_globe(pole, 0, 10) == pytest.approx((18, 60.75))
    assert on_globe(pole | {"north_pole_grid_longitude": 5}, 5, 0) == pytest.approx((18, 50.75))


def test_latitude_and_longitude_with_another_meridian_or_datum():
    plain = {"grid_mapping_name": "latitude_longitude"}
    assert on_globe(plain, 10, 50) == pytest.approx((10, 50))
    assert on_globe(plain | {"longitude_of_prime_meridian": 2.5}, 10, 50) == pytest.approx(
        (12.5, 50)
    )
    shifted = plain | FIGURES[5][0] | {"towgs84": [-87, -98, -121]}
    expected = by_hand("longlat ellps=intl towgs84=-87,-98,-121")
    there = pyproj.Transformer.from_crs(expected, 4326, always_xy=True).transform(10, 50)
    assert on_globe(shifted, 10, 50) == pytest.approx(there, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "parameters", "reason"),
    [
        ("oblique_mercator", ORIGIN | {"azimuth_of_central_line": 30, SCALE: 1}, "axes"),
        ("albers_conical_equal_area", {MERIDIAN: -96, PARALLEL: 35}, f"no {LAT}"),
        ("mercator", {LON: 0}, f"no {PARALLEL} or {SCALE}"),
        ("mercator", {LON: 0, PARALLEL: 60, SCALE: 0.51}, "disagree"),
        (POLAR, {LON: 0, POLE: -45, LAT: 90, SCALE: 1}, "two central"),
        ("sinusoidal", {}, f"no {LON}"),
        ("sinusoidal", {LON: 0, "earth_radius": 6371}, "in metres"),
        ("sinusoidal", {LON: 0, "inverse_flattening": 297}, "one figure"),
        ("sinusoidal", {LON: 0, "earth_radius": 6371e3, "semi_major_axis": 6378e3}, "one figure"),
    ],
)
def test_a_mapping_that_leaves_doubt_is_refused(name, parameters, reason):
    with pytest.raises(ValueError, match=reason):
        crs_from_cf({"grid_mapping_name": name} | parameters)
