import matplotlib
import pytest
from threadpoolctl import threadpool_limits

from sklearn_typeg.datasets import load_pacific_northwest

matplotlib.use("agg")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Tests run in parallel, and many call BLAS directly."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session")
def weather():
    return load_pacific_northwest(return_X_y=True)
