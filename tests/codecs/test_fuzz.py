import json
import subprocess
import sys

import fuzz
import pytest


@pytest.mark.parametrize("codec", ["qmf", "qmf-paper,svd"])  # the last two share a decoder
@pytest.mark.slow
def test_damaged_bytes_give_an_error_or_a_picture(codec):
    result = subprocess.run([sys.executable, fuzz.__file__, codec, "2000"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    counts = json.loads(result.stdout)
    assert counts["errors"] > 100 and counts["pictures"] > 20, "the cases must reach both outcomes"
