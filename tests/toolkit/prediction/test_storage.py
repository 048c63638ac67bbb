import spbss_ext as sb
from support import ROOT, assert_close, oracle_input
from toolkit.fields.cases.plain import MODELS


def test_a_field_of_format_version_1_opens():
    stored, (coords, data, _) = (
        sb.load(ROOT / "tests/fixtures/field_v1.npz"),
        oracle_input("lattice"),
    )
    assert stored.models == tuple(MODELS)
    assert_close(stored.predict(coords).mean, data)
