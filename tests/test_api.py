import pytest
from stores import command, make_store

import qmfdist

pytestmark = pytest.mark.slow

tiny_models = pytest.importorskip("tiny_models", reason="needs torch")


def test_one_command_tunes_compresses_and_audits(tmp_path, capsys):
    src, out = tiny_models.write_tinted(tmp_path / "in", 240), tmp_path / "out.zarr"
    model = tiny_models.export(tiny_models.Strongest(), tmp_path / "model.pt2")
    flags = ["--codec", "jpeg", "--max-drop", 8, "--model", model]
    code, first, _ = command(
        capsys, "compress", src, out, *flags, "--audit", "--csv", tmp_path / "a.csv", "--json"
    )
    assert code == 0 and first["tune"]["quality"] == first["quality"] == qmfdist.open(out).record.quality
    assert first["audit"]["images"] == 240 == len((tmp_path / "a.csv").read_text().splitlines()) - 1
    assert first["audit"]["top1_original"] - first["audit"]["top1_decoded"] <= 0.08

    code, again, _ = command(capsys, "compress", src, out, *flags, "--json")
    assert (code, again["tune"], again["quality"], again["shards_written"]) == (0, None, first["quality"], 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_drop": 1, "quality": 5}, "chooses the quality"),
        ({"report": "a.html"}, "--report needs --audit"),
        ({"audit": True, "limit": 0}, "--limit"),
        ({"audit": True, "dry_run": True}, "no store"),
    ],
)
def test_what_would_fail_later_fails_first(tmp_path, options, message):
    with pytest.raises(qmfdist.UsageError, match=message):
        make_store(tmp_path / "absent", tmp_path / "out", **options)
