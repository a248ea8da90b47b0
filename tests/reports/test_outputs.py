import pytest

from qmfdist.errors import UsageError
from qmfdist.reports.tables import write_csv
from qmfdist.storage.outputs import check_writable


def test_text_is_made_safe_and_numbers_are_not(tmp_path):
    write_csv(tmp_path / "new" / "a.csv", ["x"], [["=A1"], [" @x"], ["-a"], [-1.5], ["a-b"], ["\udcff"]])
    assert (tmp_path / "new" / "a.csv").read_text().splitlines()[1:] == [
        "'=A1",
        "' @x",
        "'-a",
        "-1.5",
        "a-b",
        "\\udcff",
    ]


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_csv(tmp_path / "a.csv", ["x"], ([1 / n] for n in (1, 0)))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_paths_that_cannot_be_written_are_refused(tmp_path):
    (tmp_path / "file").touch()
    for paths, message in [
        ([tmp_path / "file" / "a.csv"], "not a writable folder"),
        (["s3://bucket/a.csv"], "not a URL"),
        ([tmp_path / "a", None, tmp_path / "a"], "same file"),
    ]:
        with pytest.raises(UsageError, match=message):
            check_writable(*paths)
