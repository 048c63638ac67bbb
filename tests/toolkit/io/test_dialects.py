"""Whatever the dialect, a table reads back the same, or the error names the cause."""

import numpy as np
import pytest

from dialects import random_table
from spbss_ext.io import read_table


@pytest.mark.filterwarnings("ignore::spbss_ext.DataWarning")
@pytest.mark.parametrize("seed", range(4))
def test_random_tables_in_random_dialects(seed, tmp_path):
    rng, path, refused = np.random.default_rng(seed), tmp_path / "t.csv", 0
    for _ in range(60):
        table = random_table(rng)
        path.write_bytes(table.content)
        try:
            frame = read_table(path)
        except ValueError as error:
            assert "could group thousands or start decimals" in str(error), table.content[:400]
            refused += 1
            continue
        assert list(frame.columns[1:]) == table.names, table.content[:400]
        assert list(map(str, frame.iloc[:, 0])) == table.ids, table.content[:400]
        found = frame[table.names].to_numpy(float)
        np.testing.assert_allclose(found, table.values, 1e-14, err_msg=repr(table.content[:400]))
    assert refused < 6
