"""The reports' charts and maps, for shapes and values that the commands seldom give them."""

import base64

import numpy as np
import pytest

from spbss_toolkit.cli.reports.map_images import MapFrame, frame_of_points, pixel_centres
from support import assert_close, lattice
from toolkit.cli.pictures import Chart


def read(chart):
    return Chart(base64.b64decode(chart.picture("").split(",")[1][:-2]).decode())


@pytest.mark.parametrize("place", [None, (3, 4, 100, 4, -3, 50)])
def test_a_rotated_or_unplaced_raster_lies_where_its_pixels_do(place):
    values = np.exp(np.arange(12.0) / 2)
    values[5] = np.nan
    chart = MapFrame.of_raster((3, 4), place, in_degrees=False).chart(values, "", "skewed")
    centres = pixel_centres(place, lattice(3, 4))
    assert centres[9].tolist() == ([114.5, 48.5] if place else [1, 2])
    read(chart).assert_shows(centres, values)


def test_a_map_in_degrees_keeps_its_shape():
    points = lattice(5, 5) + np.array([10, 58])
    chart = frame_of_points(points, in_degrees=True).chart(points[:, 0], "", "plain")
    assert chart.width / chart.height == pytest.approx(np.cos(np.radians(60)), abs=0.01)


def test_a_constant_along_a_line_and_text_that_is_no_xml_are_drawn():
    points = np.c_[np.arange(20.0), np.zeros(20)]
    chart = frame_of_points(points, in_degrees=False).chart(np.ones(20), "a<b\0&$", "plain")
    assert "a<b &$" in [each.text for each in read(chart).root]


def test_one_coordinate_gives_a_profile():
    values = np.sin(np.arange(20.0))
    chart = frame_of_points(lattice(20), in_degrees=False).chart(values, "", "signed")
    assert_close(read(chart).points(0), np.c_[np.arange(20), values], 1e-3)
