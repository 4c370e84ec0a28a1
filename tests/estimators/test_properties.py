import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as draw
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg.datasets import make_field

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)


@draw.composite
def layouts(pick):
    n, d, p = pick(draw.integers(2, 12)), pick(draw.integers(1, 2)), pick(draw.integers(1, 2))
    numbers = draw.one_of(draw.integers(-3, 3), draw.floats(-1e6, 1e6, width=32))
    return pick(arrays(float, (n, d), elements=numbers)), pick(
        arrays(float, (n, p), elements=numbers)
    )


@pytest.mark.parametrize(
    "model",
    [
        st.MaternSPDERegressor(),
        st.TypeGFieldRegressor(max_iter=10, n_draws=3, random_state=0),
        st.SPDESystemRegressor(),
        st.ConditionalMaternRegressor(),
        st.MultivariateMaternRegressor(),
    ],
    ids=lambda x: type(x).__name__,
)
@seeded
@given(layouts())
@pytest.mark.slow
def test_any_layout_fits_or_is_refused_clearly(model, layout):
    X, y = layout
    if len(np.unique(X, axis=0)) == 1:
        with pytest.raises(ValueError, match="one site"):
            clone(model).fit(X, y)
    else:
        mean, std = clone(model).fit(X, y).predict(np.vstack([X, X.mean(axis=0)]), return_std=True)
        assert np.isfinite([mean, std]).all()
        assert (std >= 0).all()


@pytest.mark.parametrize(
    "model", [st.MaternSPDERegressor(), st.MultivariateMaternRegressor(nu=1)], ids=["mesh", "dense"]
)
@settings(seeded, max_examples=10)
@given(draw.integers(0, 99), draw.floats(0, 7), draw.floats(-5, 5), draw.floats(-1e4, 1e4))
@pytest.mark.slow
def test_predictions_follow_shifts_rotations_and_units(model, seed, angle, power, shift):
    X, y = make_field(50, kappa=5, random_state=seed)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    moved = (X @ turn + shift) * 10**power
    expected = clone(model).fit(X[:40], y[:40]).predict(X[40:], return_std=True)
    result = clone(model).fit(moved[:40], y[:40] / 10**power).predict(moved[40:], return_std=True)
    assert_allclose(np.multiply(result, 10**power), expected, atol=2e-3)
