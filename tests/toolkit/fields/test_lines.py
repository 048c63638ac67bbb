import pandas as pd

import spbss_ext as sb
from support import FAULTS


def test_holes_too_far_apart_to_show_a_direction_get_none():
    table = pd.read_csv(FAULTS / "drillholes.csv")
    assert not any(m.ratios for m in sb.fit_field(table[list("xyz")], table[["Fe", "Al"]]).models)
