import io
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from qmfdist.sources.tables.matlab import read_table

MADE_BY_MATLAB = Path(scipy.io.__file__).parent / "matlab/tests/data"


def devkit(compressed):
    rows = [(np.uint8(1), "n02119789", "kit fox é", np.zeros((0, 0))), (1860.0, "n1", "", [1, 2])]
    synsets = np.array(rows, [(name, "O") for name in ("ILSVRC2012_ID", "WNID", "words", "children")])
    file = io.BytesIO()
    scipy.io.savemat(
        file, {"before": np.eye(3), "synsets": synsets.reshape(-1, 1)}, do_compression=compressed
    )
    return file.getvalue()


@pytest.mark.parametrize("compressed", [False, True])
def test_a_table_like_the_devkits(compressed):
    assert read_table(devkit(compressed), "synsets") == [
        {"ILSVRC2012_ID": 1, "WNID": "n02119789", "words": "kit fox é", "children": None},
        {"ILSVRC2012_ID": 1860, "WNID": "n1", "words": "", "children": None},
    ]
    with pytest.raises(ValueError, match="no table called before"):
        read_table(devkit(compressed), "before")
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_table(devkit(compressed)[:-9], "synsets")


@pytest.mark.parametrize("version", ["6.1_SOL2", "6.5.1_GLNX86", "7.1_GLNX86", "7.4_GLNX86"])
def test_matlabs_own_files_of_both_byte_orders(version):
    if not (path := MADE_BY_MATLAB / f"teststructarr_{version}.mat").exists():
        pytest.skip("this SciPy comes without its test files")
    records = read_table(path.read_bytes(), "teststructarr")
    assert records == [{"one": 1, "two": 2}, {"one": "number 1", "two": "number 2"}]


@given(st.booleans(), st.lists(st.tuples(st.integers(120, 1000), st.integers(0, 255)), max_size=30))
def test_damage_gives_a_table_or_a_value_error(compressed, changes):
    data = bytearray(devkit(compressed))
    for place, value in changes:
        data[place % len(data)] = value
    with suppress(ValueError):
        assert all(isinstance(record, dict) for record in read_table(bytes(data), "synsets"))
