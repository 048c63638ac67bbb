import numpy as np
import pytest

import spbss_ext as sb
from spbss_ext import reference
from support import assert_close, lattice, waves

COORDS, X = waves(p=4)
RINGS = sb.rings([0, 1, 2, 3])


def test_many_points_at_one_site():
    rng = np.random.default_rng(0)
    coords, data = rng.uniform(0, 220, (50_000, 2)), rng.normal(size=(50_000, 2))
    coords[:2000] = -10
    ball, ring = sb.local_covariances(coords, data, ["ball:1", "ring:0:1"], center=False)
    total, rest = data[:2000].sum(axis=0), data[2000:]
    assert_close(ball - ring, (np.outer(total, total) + rest.T @ rest) / 50_000)
    counts = sb.jd_sbss(coords, data, ["ball:1", "ring:0:1"]).pair_counts
    assert counts[0] - counts[1] == 2000 * 1999 // 2


@pytest.mark.filterwarnings("ignore:the locations form two distant groups")
def test_points_on_a_line_and_a_far_outlier():
    along = np.random.default_rng(0).uniform(0, 400, 400)
    along[0] = 1e9
    fit = sb.jd_sbss(np.column_stack([along, np.ones(400)]), X, RINGS)
    assert_close(fit.sources, reference.jd_sbss(along, X, RINGS).sources, 1e-7)


@pytest.mark.parametrize("coords", [waves(900)[0], lattice(30, 30)], ids=["uniform", "lattice"])
@pytest.mark.parametrize("unit", [1e-6, 0.1, 1000])
def test_auto_kernels_follow_the_units(coords, unit):
    X = waves(900)[1]
    assert_close(sb.jd_sbss(coords * unit, X).sources, sb.jd_sbss(coords, X).sources, 1e-8)


def test_auto_kernels_hold_a_bounded_number_of_pairs_beside_a_dense_cluster():
    coords, X = waves(40_000)
    coords[:15_000] *= 1e-3
    assert 0 < sb.jd_sbss(coords, X).pair_counts.sum() < 300 * len(X)


def test_auto_kernels_see_past_repeated_sites():
    coords, X = waves(200)
    repeated = sb.jd_sbss(np.repeat(coords, 60, axis=0), np.repeat(X, 60, axis=0))
    assert len(repeated.kernels) == 4
    assert 1 < repeated.kernels[0].outer < 1.4  # four neighbours at unit density


@pytest.mark.parametrize("count", [2, 9])
def test_a_few_crowded_stations_get_rings_that_hold_pairs(count):
    stations = np.indices((3, 3)).reshape(2, -1).T[np.arange(20_000) % count]
    fit = sb.jd_sbss(stations, np.random.default_rng(0).normal(size=(20_000, 2)))
    assert fit.kernels[0] == sb.Ring(0, 1) and fit.pair_counts.all()


@pytest.mark.filterwarnings("ignore:coords has .* a code for no data")
@pytest.mark.parametrize("kernels", ["auto", "rings:0,1,2"])
def test_a_coordinate_so_large_that_it_blurs_all_distances_is_refused(kernels):
    coords, values = waves(400)
    coords[7] = 1e21
    with pytest.raises(ValueError, match=r"1 of the 400 \(row 7\).* lost in rounding"):
        sb.jd_sbss(coords, values, kernels)
    coords[7] = 1e12
    with pytest.warns(sb.DataWarning, match="two distant groups"):
        sb.jd_sbss(coords, values, kernels)
