"""The limits in the manual hold before the work. bench/limits.py has the cases, and times them."""

import subprocess
import sys

import pytest

from support import ROOT, SANITIZED


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or SANITIZED, reason="needs Linux's cap on memory")
def test_each_limit_is_refused_within_two_gigabytes():
    command = [sys.executable, ROOT / "bench" / "limits.py", "--quick"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
