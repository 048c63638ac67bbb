"""The demo separates its simulated survey."""

import pytest


@pytest.mark.slow
def test_the_demo_recovers_its_fields(spbss, tmp_path):
    lines = spbss("demo", "--out", tmp_path).out.splitlines()
    assert min(float(line.split()[-1]) for line in lines[3:7]) > 0.99
    assert {"demo.png", "report.html", "survey.csv"} < {path.name for path in tmp_path.iterdir()}
