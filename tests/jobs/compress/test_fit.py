import numpy as np
import pytest
from stores import command, contents, make_store, samples, write_pages

import qmfdist
from qmfdist.store.layout import DamagedError

pytestmark = pytest.mark.slow


def test_a_fitted_model_pays_is_stored_and_is_repaired(tmp_path, capsys):
    src, out = write_pages(tmp_path / "in", 8), tmp_path / "fitted"
    code, text, _ = command(capsys, "compress", src, out, "--fit")
    assert code == 0 and "bytes saved on held-out images" in text and "(kept)" in text
    plain = make_store(src, tmp_path / "plain", codec="qmf")
    ds = qmfdist.open(out)
    assert ds.totals.bpp < plain.bpp
    assert np.array_equal(ds[3].image, qmfdist.decode(ds.encoded(3), model=ds.model))
    assert np.array_equal(ds.decode_batch([3])[0], ds[3].image)

    whole, truth = contents(out), samples(out)
    (out / "model/c.0").unlink()
    with pytest.raises(DamagedError, match="model"):
        qmfdist.open(out)
    make_store(src, out, codec=None, repair=True)
    assert contents(out) == whole
    make_store(write_pages(src, 10), out, codec=None, append=True)
    assert samples(out)[:8] == truth and qmfdist.open(out)[9].image.shape == ds[0].image.shape
