import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import matern

from sklearn_typeg.datasets import load_meuse, load_pacific_northwest, load_sic2004, make_field


@pytest.mark.parametrize(
    ("load", "shape", "credit"),
    [
        (load_pacific_northwest, (157, 2), "Mass"),
        (load_meuse, (155, 4), "Pebesma"),
        (load_sic2004, (1008, 2), "Radiation"),
    ],
)
def test_loaders(load, shape, credit):
    (X, y), frames = load(return_X_y=True), load(as_frame=True)
    assert (X.shape, y.shape) == ((shape[0], 2), shape)
    assert_array_equal(frames.frame[frames.feature_names + frames.target_names], np.hstack([X, y]))
    assert credit in frames.DESCR
    assert "GPL" in frames.DESCR


def test_sic2004_training_rows_come_first():
    assert_array_equal(load_sic2004().train, np.arange(1008) < 200)


def test_made_fields_have_the_matern_variogram():
    X, y = make_field(30, n_replicates=300, kappa=8, sigma=2, nugget_std=0.5, random_state=0)
    sites, values = X[:, :2].reshape(300, 30, 1, 2), y.reshape(300, 30, 1)
    lags = np.linalg.norm(sites - sites.swapaxes(1, 2), axis=-1)
    ratio = (values - values.swapaxes(1, 2)) ** 2 / 2 / (4.25 - 4 * matern(lags, 8, 1))
    assert_allclose(
        [ratio[(lags > a) & (lags < b)].mean() for a, b in ((0, 0.1), (0.1, 0.3), (0.3, 1))],
        1,
        atol=0.08,
    )
    assert_array_equal(*(make_field(noise="gal", random_state=1)[1] for _ in range(2)))
