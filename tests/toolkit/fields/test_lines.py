import numpy as np
import pandas as pd

import spbss_ext as sb
from spbss_toolkit.fields.lines import enough_lines, find_lines
from support import FAULTS


def test_holes_too_far_apart_to_show_a_direction_get_none():
    table = pd.read_csv(FAULTS / "drillholes.csv")
    assert not any(m.ratios for m in sb.fit_field(table[list("xyz")], table[["Fe", "Al"]]).models)


def holes(count, length, seed=0):
    collars = np.random.default_rng(seed).uniform(0, 30, (count, 2))
    return np.c_[collars.repeat(length, 0), np.arange(count * length) % length * 0.4]


def test_lines_need_enough_sites_and_their_test_enough_lines():
    assert find_lines(holes(1, 15), 1) is None
    assert (find_lines(holes(1, 16), 1) == 0).all()
    assert enough_lines(find_lines(holes(5, 12), 1)) is None
    assert len(set(enough_lines(find_lines(holes(6, 12), 1)))) == 6


def test_a_gain_between_ten_holes_is_seldom_taken_for_anisotropy():
    models = [sb.Matern(1.5, 3, 0.95, 0.05), sb.Matern(0.5, 4, 0.9, 0.1)]
    surveys = (holes(10, 25, seed) for seed in range(4))
    fits = [sb.fit_field(c, sb.simulate(c, models, random_state=i)) for i, c in enumerate(surveys)]
    assert sum(any(model.ratios for model in fit.models) for fit in fits) <= 1
