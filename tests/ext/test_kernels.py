from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

import spbss_ext as sb
from spbss_ext._kernels import Radial
from support import assert_close, lattice, waves


@pytest.mark.parametrize(
    ("spelling", "kernels"),
    [
        ("ball:2", [sb.Ball(2)]),
        (" Ring:1:2:closed", [sb.Ring(1, 2, closed=True)]),
        ("rings:0,1,2.5", [sb.Ring(0, 1), sb.Ring(1, 2.5)]),
        (("ring", 1, 2), [sb.Ring(1, 2)]),
        (("rings", [0, 1, 2]), sb.rings(np.arange(3))),
        (("ball:1", "gauss:2"), [sb.Ball(1), sb.Gauss(2)]),
        ([("gauss", 1), sb.rings([1, 2]), "ball:3"], [sb.Gauss(1), sb.Ring(1, 2), sb.Ball(3)]),
        ("ball:3:azimuth=30", [sb.Ball(3, azimuth=30, tolerance=22.5)]),
    ],
)
def test_spellings(spelling, kernels):
    assert list(sb.jd_sbss(*waves(), spelling).kernels) == kernels


@pytest.mark.parametrize(
    "make",
    [
        lambda: sb.Ring(2, 2),
        lambda: sb.Ring(3, 2),
        lambda: sb.Ring(-1, 2),
        lambda: sb.Ball(-1),
        lambda: sb.Ball(np.nan),
        lambda: sb.Gauss(0),
        lambda: sb.Gauss(np.inf),
        lambda: sb.rings([1]),
        lambda: sb.rings([0, 2, 1]),
        lambda: sb.Custom(np.cos, -1),
        lambda: sb.Weights(np.ones((2, 3))),
        lambda: sb.Weights(sparse.csr_array([[0, np.nan], [1, 0]])),
        lambda: sb.Ball(1, tolerance=10),
        lambda: sb.Ball(1, azimuth=0, tolerance=91),
        lambda: sb.Ball(1, lag=-1),
    ],
)
def test_impossible_kernels_are_refused_when_made(make):
    with pytest.raises(ValueError):
        make()


@pytest.mark.parametrize(
    ("kernels", "error", "message"),
    [
        (2.5, TypeError, r"Ball\(2.5\)"),
        ([0, 1, 2], TypeError, "rings"),
        (None, TypeError, "kernel objects"),
        ([], ValueError, "empty"),
        ("disc:3", ValueError, "'disc:3'"),
        ("ring:3", ValueError, "'ring:3'"),
        ("ball:x", ValueError, "'ball:x'"),
        (["auto", "ball:1"], ValueError, "auto"),
        (sb.Weights(np.eye(3)), ValueError, "400 x 400"),
        (sb.Custom(lambda h: 1.0, 2), ValueError, "one weight for each row"),
        (sb.Custom(lambda h: h[:, 0] * np.nan, 2), ValueError, "not finite"),
    ],
)
def test_bad_kernel_arguments(kernels, error, message):
    with pytest.raises(error, match=message):
        sb.jd_sbss(*waves(), kernels)


@pytest.mark.parametrize("scale", [1, 0.1])
def test_points_on_the_edges_of_rings(scale):
    fit = sb.jd_sbss(np.array([0, 2, 4]) * scale, [1, 5, 2], sb.rings(np.array([0, 2, 4]) * scale))
    assert list(fit.pair_counts) == [2, 1]


@pytest.mark.parametrize("spacing", [1, 0.1, 1e-7, 0.3048])
@pytest.mark.parametrize("origin", [0, -1.7, 7.7e6])
def test_a_lattice_gives_the_same_pairs_at_any_spacing_and_origin(spacing, origin):
    grid, X = lattice(30, 30), waves(900)[1]
    kernels = [*sb.rings(np.array([0, 1, 2**0.5]) * spacing), sb.Ring(4.9 * spacing, 5 * spacing)]
    kernels.append(sb.Ring(spacing, 1.2 * spacing, closed=True))
    fit = sb.jd_sbss((grid + origin) * spacing, X, kernels)
    at_five = 2 * 25 * 30 + 4 * 27 * 26
    assert list(fit.pair_counts) == [2 * 29 * 30, 2 * 29 * 29, at_five, 2 * 29 * 30]


def test_custom_and_weights_can_restate_the_built_in_kernels():
    coords, X = waves()
    h = np.linalg.norm(coords[:, None] - coords[None], axis=2)
    gauss = sb.Custom(lambda lags: np.exp(-0.5 * 1.6448536269514722**2 * (lags**2).sum(axis=1)), 5)
    restated = sb.local_covariances(coords, X, [gauss, sb.Weights(h <= 2)])
    assert_close(restated, sb.local_covariances(coords, X, ["gauss:1", "ball:2"]))


def test_libpysal_graphs():
    libpysal = pytest.importorskip("libpysal")
    pytest.importorskip("libpysal.graph")
    coords, X = lattice(20, 20), waves()[1]
    rook = libpysal.weights.lat2W(20, 20)
    for graph in (rook, libpysal.graph.Graph.from_W(rook)):
        matrices = sb.local_covariances(coords, X, sb.Weights(graph))
        assert_close(matrices, sb.local_covariances(coords, X, "ring:0:1"))


def test_a_subclass_of_the_base_is_refused_with_the_remedy():
    class Tent(sb.Kernel):
        pass

    with pytest.raises(TypeError, match="Tent is a subclass of Kernel.*Custom"):
        sb.jd_sbss(*waves(), [sb.Ball(1), Tent()])


@pytest.mark.parametrize(("metric", "radius"), [("euclidean", 3), ("haversine", 300)])
def test_a_new_radial_kernel_needs_only_its_reach_and_its_profile(metric, radius):
    @dataclass(frozen=True, repr=False)
    class Tent(Radial):
        radius: float
        _kind, _reach = "tent", property(lambda self: self.radius)

        def _profile(self, lags):
            return 1 - np.hypot(*lags.T) / self.radius

    def by_hand(lags):
        turn = (np.degrees(np.arctan2(*lags.T)) - 30 + 90) % 180 - 90
        return (1 - np.hypot(*lags.T) / radius) * ((np.abs(turn) < 20) | ~lags.any(axis=1))

    found = sb.local_covariances(*waves(), Tent(radius, azimuth=30, tolerance=20), metric=metric)
    expected = sb.reference.local_covariances(*waves(), sb.Custom(by_hand, radius), metric=metric)
    assert_close(found, expected)
