"""The table of changes that should not matter, from bench/battery.py, on one survey."""

import pytest

pytest.importorskip("dask.array")

from battery import CHANGES, ROUTES, applies, failures


@pytest.mark.parametrize("route", ROUTES)
def test_no_change_moves_a_result_without_a_message_that_names_it(route):
    found = {name: failures(route, name, 0) for name in CHANGES if applies(route, name)}
    assert not {name: problems for name, problems in found.items() if problems}


def test_the_battery_sees_what_the_papers_estimator_does_not_promise():
    assert failures("jd", "one gross row", 0)
