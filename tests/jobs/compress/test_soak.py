import json
import subprocess
import sys

import pytest
import soak
from services import lacking, program


@pytest.mark.slow
def test_a_short_soak_ends_with_the_bytes_of_a_calm_run():
    program("minio"), program("unshare"), program("ip")
    if subprocess.call([*soak.UNSHARE, "true"]):
        lacking("the right to make namespaces")
    command = [sys.executable, soak.__file__, f"--kills={len(soak.KILLS)}", "--seed=1"]
    counts = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert {*soak.KILLS, "MinIO's disk", "dropped requests"} <= counts.keys()
    assert counts["runs"] > counts["commands"] >= 4
