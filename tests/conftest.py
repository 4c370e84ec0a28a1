import matplotlib
import pytest

from sklearn_typeg.datasets import load_pacific_northwest

matplotlib.use("agg")


@pytest.fixture(scope="session")
def weather():
    return load_pacific_northwest(return_X_y=True)
