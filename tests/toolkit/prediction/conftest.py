import pytest

import spbss_ext as sb
from toolkit.fields.cases.plain import COORDS, X


@pytest.fixture(scope="session")
def field():
    return sb.fit_field(COORDS, X)
