import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

from qmfdist.comparison.compare.pchip import Pchip


@given(st.lists(st.tuples(st.floats(0.01, 5), st.integers(-9, 9)), min_size=2, max_size=9))
def test_values_and_integrals_are_scipys(points):
    steps, y = np.array(points).T
    x = steps.cumsum()
    places = np.concatenate([x, np.linspace(x[0] - 0.01, x[-1] + 0.01, 50)])
    ours, theirs = Pchip(x, y), PchipInterpolator(x, y)
    assert np.allclose(ours(places), theirs(places), rtol=0, atol=1e-11)
    assert np.allclose(ours.integral(places), theirs.antiderivative()(places), rtol=0, atol=1e-11)
