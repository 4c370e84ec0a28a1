"""Default arguments on the data that are hardest for them: clustered, tiny, tied or featureless."""

import numpy as np
import pytest
from fields import rmse, surface
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks

import sklearn_typeg as st
from sklearn_typeg.datasets import make_field

pytestmark = pytest.mark.filterwarnings("ignore:.*No spatial structure")


def type_g(**arguments):
    return st.TypeGFieldRegressor(random_state=0, **arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([st.MaternSPDERegressor(), st.TypeGFieldRegressor()])
def test_estimator_checks_with_default_arguments(estimator, check):
    check(estimator)


def awkward_table(seed):
    """X, y and the number of coordinates."""
    rng = np.random.default_rng(seed)
    d, n = rng.choice([1, 2, 2, 2, 3]), rng.choice([5, 8, 15, 30, 80, 200])
    sites, jitter = rng.random((n, d)), rng.standard_normal((n, d))
    towns = sites[np.arange(n) % rng.integers(2, max(3, n // 5))]
    layouts = [
        sites,
        towns,
        towns + 10 ** rng.uniform(-7, -4) * jitter,
        towns + 10 ** rng.uniform(-4, -1.5) * jitter,
        sites[:, :1] * rng.random(d) + 10 ** rng.uniform(-8, -2) * jitter,
    ]
    sites, noise = layouts[seed % len(layouts)], rng.standard_normal(n)
    z = surface(seed, [10 ** rng.uniform(-1.5, 1)] * d, rng.choice([0.5, 1.5, 5]))(sites)
    kinds = [
        noise,
        rng.standard_t(4, n),
        z,
        z + 10 ** rng.uniform(-4, 0) * noise,
        1.0 * (z + 0.3 * noise > np.median(z)),
        1.0 * rng.poisson(0.5 * np.exp(z / 2)),
        np.maximum(z - np.median(z) + 0.1 * noise, 0),
    ]
    covariates = rng.standard_normal((n, rng.choice([0, 1 + (n > 8)])))
    y = kinds[seed % len(kinds)] + rng.choice([0, 3]) * covariates.sum(axis=1)
    return np.column_stack([sites, covariates]), y, d


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("estimator", [st.MaternSPDERegressor, type_g], ids=["gaussian", "type_g"])
@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 7)) for k in range(42)]
)
def test_default_fits_of_awkward_tables_are_no_worse_than_a_regression(estimator, seed):
    X, y, d = awkward_table(seed)
    mean, std = estimator(coords=range(d)).fit(X, y).predict(X, return_std=True)
    spread = y.std() or 1.0
    assert abs(mean.mean() - y.mean()) < 0.35 * spread
    assert (std >= 0).all() and np.median(std) < 3 * spread
    design = np.column_stack([np.ones(len(y)), X[:, d:]])
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    of_regression = np.sqrt(residuals @ residuals / (len(y) - design.shape[1]))
    assert rmse(mean, y) < 1.15 * of_regression + 1e-6 * spread
    if seed % 7 == 2:  # A surface without noise is interpolated.
        assert rmse(mean, y) < 0.1 * spread


@pytest.mark.slow
def test_tight_towns_with_a_covariate_and_no_field():
    rng = np.random.default_rng(4)
    towns = rng.uniform([-10, 35], [30, 62], (20, 2)).repeat(30, axis=0)
    X = np.column_stack([towns + rng.normal(0, 0.01, (600, 2)), rng.normal(size=600)])
    model = type_g(geometry="lonlat").fit(X, 25 + 10 * X[:, 2] + 4 * rng.standard_t(4, 600))
    assert_allclose([model.intercept_, model.coef_[0]], [25, 10], atol=0.7)


TIES = {
    "counts": lambda z, e, rng: rng.poisson(0.3 * np.exp(0.6 * z)),
    "presence": lambda z, e, rng: z + e > 0,
    "rare presence": lambda z, e, rng: z + e > 1.6,
    "three events": lambda z, e, rng: z + e >= np.sort(z + e)[-3],
    "classes": lambda z, e, rng: np.digitize(z + 0.7 * e, [-1.5, 1]),
    "rounded rain": lambda z, e, rng: np.round(2 * np.maximum(z + 0.4 * e, 0)),
    "zeros in the middle": lambda z, e, rng: (rng.random(len(z)) > 0.6) * (1.5 + z + e),
}


@pytest.mark.filterwarnings("ignore:Many values")
@pytest.mark.parametrize("kind", TIES)
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
@pytest.mark.slow
def test_a_map_of_tied_values_keeps_their_mean(kind, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((200, 2))
    z = surface(seed, [0.2, 0.2])(X)
    y = 1.0 * TIES[kind](z - z.mean(), rng.standard_normal(200), rng)
    model = type_g().fit(X, y)
    assert model.predict(X).mean() / y.mean() == pytest.approx(1, abs=0.12)
    assert (model.eta_, model.nugget_eta_) == (np.inf, np.inf)
    assert "too many values are tied" in model.summary(standard_errors=False)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_wet_sites_among_dry_ones_keep_their_mean_between_the_sites(seed):
    X, z = make_field(680, kappa=10, random_state=seed)
    y = np.maximum(z[:80] - np.sort(z[:80])[-6], 0)
    model = type_g().fit(X[:80], y)
    assert 0.5 < model.predict(X[80:]).mean() / y.mean() < 2
    summary = model.summary(standard_errors=False)
    assert "left out (local_scale): too many values are tied" in summary


def test_only_the_tied_output_loses_its_tails():
    rng = np.random.default_rng(0)
    X = rng.random((120, 2))
    z = surface(0, [0.2, 0.2])(X)
    Y = np.column_stack([z + 0.2 * rng.standard_t(3, 120), rng.poisson(0.4, 120)])
    model = type_g(mesh=300).fit(X, Y)
    assert np.isinf(model.eta_).tolist() == [False, True]
    assert model.nugget_eta_[0] < 10 < model.nugget_eta_[1]
    assert model.predict(X)[:, 1].mean() / Y[:, 1].mean() == pytest.approx(1, abs=0.12)


def test_a_stray_value_beyond_a_pile_is_named_and_counts_as_on_it():
    rng = np.random.default_rng(0)
    X = rng.random((100, 2))
    z = surface(0, [0.2, 0.2])(X)
    y = np.maximum(z - np.median(z) + 0.2 * rng.standard_normal(100), 0)
    row = int(y.argmin())
    with pytest.warns(UserWarning, match=f"tied at 0.*row {row} beyond"):
        slipped = type_g().fit(X, np.where(np.arange(100) == row, -0.1, y))
    assert slipped.bounds_ == (0, None)
    assert rmse(slipped.predict(X), type_g().fit(X, y).predict(X)) < 0.03 * y.std()
