"""What must not change a map, over the combinations of options."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import spbss_ext as sb
from support import assert_close, lattice, real_data

pytestmark = pytest.mark.filterwarnings("ignore::spbss_ext.DataWarning")

MODELS = [sb.Matern(1.5, 2, 0.9, 0.1), sb.Matern(0.5, 3, 0.8, 0.2), sb.Matern(1, 0.7, 0.9, 0.1)]
MIXING = [[1, 0.5, 0.2], [0.8, -0.6, 0.3], [0.5, 0.4, -0.7]]
LAYOUTS = ("scattered", "holes", "grid", "repeats")


@dataclass(frozen=True)
class Case:
    coords: np.ndarray
    X: np.ndarray
    covariates: np.ndarray | None
    at: np.ndarray
    transform: str | None

    @classmethod
    def of(cls, n, layout, gaps, transform, drift, seed):
        rng = np.random.default_rng(seed)
        coords = lattice(n // 10, 10) * 0.7 if layout == "grid" else rng.uniform(0, n**0.5, (n, 2))
        if layout == "holes":
            collars = rng.uniform(0, 20, (n // 10, 2)).round(1)
            coords = np.c_[collars.repeat(10, 0), np.arange(n) % 10 * 0.2]
        elif layout == "repeats":
            coords[-10:] = coords[:10]
        covariates = rng.normal(size=n) if drift else None
        logs = sb.simulate(coords, MODELS, mixing=MIXING, random_state=seed) / 2
        X = np.exp(logs + (covariates[:, None] / 4 if drift else 0))
        if transform == "normal_scores":
            X = np.maximum(X, np.quantile(X, [0.3, 0.2, 0], axis=0).diagonal())
        X[rng.random(X.shape) < gaps] = np.nan
        at = coords[rng.choice(n, 40)] + rng.normal(0, 0.7, (40, coords.shape[1]))
        return cls(coords, X, covariates, at, transform)

    def take(self, rows):
        covariates = None if self.covariates is None else self.covariates[rows]
        return replace(self, coords=self.coords[rows], X=self.X[rows], covariates=covariates)

    def field(self):
        options = {"transform": self.transform, "covariates": self.covariates}
        return sb.fit_field(self.coords, self.X, nan_policy="partial", **options)

    def map(self):
        covariates = None if self.covariates is None else np.linspace(-1, 1, len(self.at))
        return self.field().predict(self.at, covariates=covariates)


def some(count, *choices):
    """Return a seeded sample of the combinations, each with a seed of its own."""
    every = [(*options, seed) for seed, options in enumerate(itertools.product(*choices))]
    return [every[i] for i in np.random.default_rng(0).permutation(len(every))[:count]]


OPTIONS = LAYOUTS, (0, 0.005, 0.2), (None, "log", "normal_scores"), (False, True)


@pytest.mark.parametrize("options", some(12, (60,), *OPTIONS) + some(4, (330,), *OPTIONS), ids=str)
def test_order_units_and_origin_leave_the_map_as_it_is(options):
    case, units = Case.of(*options), np.array([1000, 1, 0.01])
    expected = case.map()
    turned = replace(case, X=case.X[:, ::-1]).take(slice(None, None, -1))
    moved = replace(
        case, coords=3.28 * case.coords + 1e4, at=3.28 * case.at + 1e4, X=case.X * units
    )
    for found in (turned.map().mean[:, ::-1], moved.map().mean / units):
        assert (np.abs(found - expected.mean) < 0.05 * expected.std).all()


@pytest.mark.parametrize("options", some(12, (60, 330), LAYOUTS, (0,), *OPTIONS[2:]), ids=str)
def test_a_blank_cell_changes_the_map_about_as_little_as_dropping_its_row(options):
    case = Case.of(*options)
    whole, blank = case.map(), case.X.copy()
    blank[25, 1] = np.nan
    blanked, dropped = (
        np.sqrt(np.mean(((each.map().mean - whole.mean) / whole.std) ** 2))
        for each in (replace(case, X=blank), case.take(np.arange(len(blank)) != 25))
    )
    assert blanked < 1.5 * dropped + 0.05


@pytest.mark.parametrize("options", some(12, (60,), LAYOUTS[:3], *OPTIONS[1:]), ids=str)
def test_measured_cells_come_back_as_they_are(options):
    case = Case.of(*options)
    field, measured = case.field(), np.isfinite(case.X)
    rounded = np.where([True, False, False], np.nan_to_num(case.X, nan=1).round(1) + 0.1, np.nan)
    for known in (None, rounded):
        given = {"covariates": case.covariates, "known": known}
        cells = measured if known is None else measured & np.isnan(known)
        found, drawn = field.predict(case.coords, **given), field.simulate(case.coords, **given)
        assert_close(found.mean[cells], case.X[cells], 1e-7)
        assert_close(drawn[0][cells], case.X[cells], 1e-7)
        assert found.std[cells].max() < 1e-6


@pytest.mark.parametrize("n_blank", [0, 1, 6, 7])
def test_the_maps_agree_on_both_sides_of_the_limit_for_few_gaps(n_blank, monkeypatch):
    case = Case.of(300, "scattered", 0, "log", False, 0)
    case.X[np.arange(n_blank) * 40, np.arange(n_blank) % 3] = np.nan
    field = case.field()
    assert field.separation.refined == "gaussian"
    monkeypatch.setattr("spbss_toolkit.fields.training.FEW_INCOMPLETE", 0 if n_blank < 7 else 1)
    found, other = field.predict(case.at), case.map()
    assert np.sqrt(np.mean(((found.mean - other.mean) / found.std) ** 2)) < 0.15


def test_far_from_a_gap_the_map_is_that_of_the_complete_rows():
    case = Case.of(400, "scattered", 0, "log", False, 0)
    row = case.coords.sum(axis=1).argmin()
    case.X[row, 1], far = np.nan, np.linalg.norm(case.at - case.coords[row], axis=1) > 10
    found, expected = case.map(), case.take(np.arange(400) != row).map()
    assert_close(found.mean[far], expected.mean[far], 1e-9)
    assert_close(found.std[far], expected.std[far], 1e-9)


@pytest.mark.slow
def test_one_blank_nickel_cell_leaves_the_ore_of_babbitt():
    table = pd.read_csv(real_data("babbitt.csv.gz")).dropna()
    coords, X = table[list("xyz")].to_numpy(), table[["CU", "NI", "S"]].to_numpy()
    axes = map(np.arange, coords.min(axis=0), coords.max(axis=0), [200] * 3)
    nodes = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    case = Case(coords, X, None, nodes[KDTree(coords).query(nodes)[0] < 400], "normal_scores")
    blank = X.copy()
    blank[5000, 1] = np.nan
    whole, blanked = (
        np.mean(each.map().mean[:, 0] > 0.5) for each in (case, replace(case, X=blank))
    )
    assert whole > 0.1 and blanked == pytest.approx(whole, abs=0.01)


@pytest.mark.parametrize("remote", [1e10, -1e10])
def test_one_mistyped_coordinate_leaves_a_map_with_gaps_as_it_is(remote):
    case = Case.of(250, "scattered", 0.2, None, False, 0)
    mistyped = case.coords.copy()
    mistyped[0, 0] = remote
    found, expected = replace(case, coords=mistyped).map(), case.take(slice(1, None)).map()
    assert np.sqrt(np.mean(((found.mean - expected.mean) / expected.std) ** 2)) < 0.15


def test_a_misspelt_kernel_is_refused_before_the_search(monkeypatch):
    monkeypatch.setattr("spbss_toolkit.prediction.builder.separate_with_gaps", None)
    case = Case.of(60, "scattered", 0.2, None, False, 0)
    with pytest.raises(ValueError, match="rnigs"):
        sb.fit_field(case.coords, case.X, "rnigs:0,1", nan_policy="partial")


@pytest.mark.parametrize("blanks", [0, 8, 9])
def test_the_errors_of_the_moss_hold_with_and_without_gaps(blanks):
    moss = pd.read_csv(real_data("kola_moss.csv"))
    coords, logs = (
        moss[["XCOO", "YCOO"]].values,
        np.log(moss[["Cu", "Ni", "Pb", "Zn", "Na", "Al"]].values),
    )
    train, test = np.split(np.random.default_rng(0).permutation(594), [396])
    given = logs[train]
    given[:blanks, 1] = np.nan
    found = sb.fit_field(coords[train], given, nan_policy="partial").predict(coords[test])
    z = (found.mean - logs[test]) / found.std
    assert np.sqrt(np.mean(z[:, :2] ** 2, axis=0)) == pytest.approx([1, 1], abs=0.15)
