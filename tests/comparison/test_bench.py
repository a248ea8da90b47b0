"""`qmfdist bench`. Its times are only checked to be there."""

import pytest
from pictures import photo
from PIL import Image
from stores import command


@pytest.fixture
def photos(tmp_path):
    for number, pixels in enumerate([photo(128, 160), photo(300, 128)[140:]]):
        Image.fromarray(pixels).save(tmp_path / f"{number}.png")
    return tmp_path


def bench(capsys, photos, flags):
    code, out, _ = command(capsys, "bench", photos, "--repeat", "2", "--json", *flags.split())
    assert code == 0
    return {row["codec"]: row for row in out["results"]}


def test_codecs_meet_the_references_psnr(capsys, photos):
    rows = bench(capsys, photos, "--codec jpeg,simplejpeg,webp,avif:speed=10 --reference webp --bpp 1")
    assert rows["webp"]["bpp"] == pytest.approx(1, rel=0.03)
    for row in rows.values():
        assert row["psnr"] == pytest.approx(rows["webp"]["psnr"], abs=0.15) and not row["unmatched"]
        assert row["decode_ratio"] == pytest.approx(rows["webp"]["decode_ms"] / row["decode_ms"])
        assert row["encode_ms"] > 0 and 0.8 < row["ssim"] < 1
    assert rows["simplejpeg"]["size_ratio"] < rows["jpeg"]["size_ratio"] < 1


def test_a_rate_is_matched_or_counted_as_out_of_reach(capsys, photos):
    rows = bench(capsys, photos, "--codec qmf,jpeg-plain --match rate --bpp 0.25")
    assert rows["qmf"]["bpp"] == pytest.approx(0.25, rel=0.02)
    assert (rows["qmf"]["unmatched"], rows["jpeg-plain"]["unmatched"]) == (0, 2)


def test_the_default_table_has_the_peers_and_skips_a_broken_file(capsys, photos):
    (photos / "broken.png").write_bytes(b"")
    code, out, err = command(capsys, "bench", photos, "--crop", "32", "--bpp", "4", "--repeat", "1")
    assert code == 3 and "skipped broken.png" in err and "2 of 3 images" in out
    assert {"qmf", "jpeg", "webp", "avif", "avif:speed=10", "simplejpeg"} <= set(out.split())
