"""What cannot be done is refused before the work, and memory follows the data."""

import numpy as np
import pytest

import spbss_ext as sb
from support import scene, waves

COORDS, X = waves(200)
RINGS = sb.rings([0, 1, 2, 3])


def test_limits(monkeypatch):
    with pytest.raises(ValueError, match="5000 variables exceed"):
        sb.jd_sbss([0, 1], np.zeros((2, 5000)))
    with pytest.raises(ValueError, match="kernels exceed"):
        sb.jd_sbss(COORDS, X, [sb.Ball(1)] * 1001)
    with pytest.raises(ValueError, match="entries"):
        sb.local_covariances(COORDS, np.ones((200, 1000)), [sb.Ball(1)] * 200)
    with pytest.raises(ValueError, match=r"Gauss\(500\) reaches about .* pairs"):
        sb.jd_sbss(*waves(600_000, p=1), "gauss:500")
    monkeypatch.setenv("SPBSS_MAX_PAIRS", "100")
    with pytest.raises(ValueError, match="SPBSS_MAX_PAIRS"):
        sb.jd_sbss(COORDS, X, RINGS)


@pytest.mark.parametrize(
    "option", [{"n_threads": 0}, {"nan_policy": "drop"}, {"scatter": "x"}, {"metric": "manhattan"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        sb.jd_sbss(COORDS, X, RINGS, **option)


@pytest.fixture
def no_work(monkeypatch):
    """Fail at the first pass over the data."""
    for name in ("moments", "joint_diagonalize"):
        monkeypatch.setattr(f"spbss_ext._base.backend.core.{name}", lambda *a, **k: pytest.fail())


WIDE = np.random.default_rng(0).normal(size=(2000, 400))
MANY = sb.rings(np.arange(1001) / 100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: sb.jd_sbss(c, WIDE, MANY), "entries"),
        (lambda c: sb.robust_sbss(c, WIDE, MANY), "entries"),
        (lambda c: sb.noise_test(c, WIDE, MANY[:900], 1), "entries"),
        (lambda c: sb.fit_field(c, WIDE, MANY), "entries"),
        (lambda c: sb.nonstationary_sbss(c, WIDE, (1, 1), variant="sjd", kernels=MANY), "entries"),
        (lambda c: sb.jd_sbss_grid(WIDE.reshape(40, 50, -1), MANY), "entries"),
        (lambda c: sb.distributed.jd_sbss_grid(WIDE.reshape(40, 50, -1), MANY), "entries"),
        (lambda c: sb.joint_diagonalize(np.broadcast_to(1.0, (9, 4000, 4000))), "entries"),
        (lambda c: sb.jd_sbss(c, WIDE, refine=True), "at most 256"),
        (lambda c: sb.fit_field(c, WIDE, refine=True), "at most 256"),
        (lambda c: sb.select_kernels(c, WIDE), "at most 256"),
        (lambda c: sb.noise_test(c, WIDE, "ring:0:1", 400), "n_signals"),
        (lambda c: sb.noise_test(c, WIDE, "ball:1", 4), "disjoint"),
        (lambda c: sb.ordinary_kriging(c, WIDE, c, sb.Matern(1, 1), n_neighbors=1500), "1024"),
    ],
)
def test_limits_come_before_the_work(call, message, no_work):
    with pytest.raises(ValueError, match=message):
        call(waves(2000)[0])


def test_many_variables_of_low_rank_can_still_be_refined():
    with pytest.warns(sb.SBSSWarning):
        fit = sb.jd_sbss(waves(400)[0], waves(400)[1] @ WIDE[:3, :300], refine=True)
    assert fit.unmixing.shape == (3, 300)


class Endless:
    """A container that can be taken apart for ever, as AnnData and spectral's images can."""

    shape = (200, 3)

    def __len__(self):
        return 200

    def __getitem__(self, key):
        pytest.fail("it was read item by item")


@pytest.mark.parametrize(
    ("attribute", "message"),
    [("obsm", r"\.X"), ("open_memmap", "open_memmap"), ("other", "must be an array")],
)
def test_containers_get_a_quick_error_that_says_what_to_pass(attribute, message):
    data = type("Container", (Endless,), {attribute: None})()
    field = sb.fit_field(COORDS, X, models=[sb.Matern(1, 1)] * 3)
    for call in (
        lambda: sb.jd_sbss(COORDS, data),
        lambda: sb.jd_sbss(data, X),
        lambda: sb.jd_sbss(COORDS, X, groups=data),
        lambda: sb.nonstationary_sbss(COORDS, X, data),
        lambda: sb.jd_sbss_grid(data),
        lambda: sb.jd_sbss_grid(scene(9, 9), mask=data),
        lambda: sb.joint_diagonalize(data),
        lambda: sb.compositions.clr(data),
        lambda: field.predict(data),
        lambda: field.separation.transform(data),
        lambda: field.separation.inverse_transform(data),
    ):
        with pytest.raises(TypeError, match=message):
            call()
