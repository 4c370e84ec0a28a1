"""`specification_` says what a model is, and `specification=` fits that again without a search."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import reference
from fields import surface
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg._data.roles import ColumnRoles, Rows
from sklearn_typeg._data.table import Table
from sklearn_typeg._data.targets import read_targets
from sklearn_typeg._estimators.request import requested_matern
from sklearn_typeg._families.normal import Normal
from sklearn_typeg._fitting.fit import fit
from sklearn_typeg._model import choice
from sklearn_typeg._model.nugget import Nugget
from sklearn_typeg._specification import Specification
from sklearn_typeg._terms.anisotropy import Anisotropy
from sklearn_typeg._terms.local_scale import LocalScale
from sklearn_typeg._terms.matern import Matern
from sklearn_typeg._terms.smoothness import Smoothness

Gaussian, TypeG = st.MaternSPDERegressor, st.TypeGFieldRegressor


def survey(seed=0, n=200):
    """A table whose y has a field, a curve, a category and an interaction."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.random(n), "y": rng.random(n), "rain": rng.standard_normal(n)})
    X = X.assign(elev=rng.random(n), soil=rng.choice(["clay", "peat", "sand"], n))
    field = surface(0, [0.3, 0.3])(X[["x", "y"]].to_numpy())
    effect = np.sin(2 * X.rain) + X.elev + (X.soil == "peat") * (1 + 3 * (X.elev > 0.5))
    return X, field + effect.to_numpy() + 0.2 * rng.standard_normal(n), field


def in_time():
    rng, (step, site) = np.random.default_rng(0), np.indices((36, 12)).reshape(2, -1)
    X = pd.DataFrame(rng.random((12, 2))[site], columns=["x", "y"])
    X["date"] = pd.Timestamp("2001-01-01") + pd.to_timedelta(30 * step, "D")
    y = np.sin(4 * X.x + step / 5) + rng.standard_normal(12)[site] + 2 * np.cos(step * 30 / 58.13)
    return X, y.to_numpy() + 0.2 * rng.standard_normal(len(X))


X, y, FIELD = survey()
XY, RNG = X[["x", "y"]], np.random.default_rng(1)
NOISY = FIELD + 0.15 * RNG.standard_normal(200)
SEVERAL = np.c_[NOISY, NOISY + np.cos(7 * X.x) + 0.1 * RNG.standard_normal(200)]
TRIALS = XY.assign(n=RNG.integers(3, 9, 200))
CASES = {
    "effects": (Gaussian(effects="auto"), X, y),
    "warp": (TypeG(random_state=0), XY, np.exp(NOISY)),
    "bounds": (TypeG(random_state=0), XY, np.maximum(NOISY, np.median(NOISY))),
    "time": (Gaussian(time="date"), *in_time()),
    "conditional": (Gaussian(dependence="conditional", long_range=True), XY, SEVERAL),
    "triangular": (Gaussian(dependence="triangular"), XY, SEVERAL),
    "count": (
        Gaussian(family="count", exposure="n"),
        TRIALS,
        RNG.poisson(TRIALS.n * np.exp(FIELD)),
    ),
    "classes": (st.MaternSPDEClassifier(), XY, np.digitize(NOISY, np.quantile(NOISY, [0.3, 0.7]))),
}


@cache
def fitted(name):
    estimator, X, y = CASES[name]
    return clone(estimator).fit(X, y), X, y


def moments(model, X):
    """The means at new rows, and what a difference between them is measured by."""
    X = X[:60].assign(x=0.01 + 0.98 * X.x[:60])
    return (model.predict_proba(X), 0.2) if hasattr(model, "classes_") else model.predict(X, True)


def assert_same_predictions(first, second, X):
    mean, std = moments(first, X)
    other_mean, other_std = moments(second, X)
    assert np.sqrt(np.mean(((other_mean - mean) / std) ** 2)) < 0.1
    assert np.linalg.norm(other_std - std) < 0.1 * np.linalg.norm(std)


@pytest.fixture
def no_rule(monkeypatch):
    """Every choice by the rule is a `Decision`."""

    def refuse(*arguments):
        raise AssertionError("The rule was asked.")

    return lambda: monkeypatch.setattr(choice, "Decision", refuse)


@pytest.mark.parametrize("name", CASES)
def test_a_specification_alone_refits_its_model_without_asking_the_rule(name, no_rule):
    model, X, y = fitted(name)
    no_rule()
    again = clone(type(model)(specification=model.specification_, random_state=0)).fit(X, y)
    assert again.specification_ == model.specification_
    assert "BIC" not in again.summary(standard_errors=False)
    assert_same_predictions(model, again, X)


def test_fit_is_a_function_that_needs_no_estimator(no_rule):
    model, X, y = fitted("effects")
    specification = model.specification_
    rows, targets = Rows.of(X, specification.columns), read_targets(y, None, len(y))
    with pytest.raises(ValueError, match=r"leaves .*anisotropy.* open"):
        fit(requested_matern(model._arguments(), rows, targets), rows, targets)
    no_rule()
    mean, std = model.predict(X, return_std=True)
    found = fit(specification, rows, targets).at(Table.of(X)).mean(True)[:, 0]
    assert_allclose(found / std, mean / std, atol=0.2)


def test_a_specification_written_by_hand_is_fitted_as_dense_algebra_would(no_rule):
    mesh, rng = reference.grid_mesh(9), np.random.default_rng(0)
    sites, columns = mesh.nodes[rng.integers(81, size=60)], ColumnRoles()
    values = np.sin(3 * sites[:, 0]) + 0.2 * rng.standard_normal(60)
    field = Matern(
        wanted=True,
        dimension=2,
        dependence="diagonal",
        smoothness=Smoothness.given(1, 2, 1),
        anisotropy=Anisotropy(wanted=False),
        local_scale=LocalScale(wanted=False),
    )
    written = Specification(columns=columns, family=Normal.plain(Nugget(1)), field=field, mesh=mesh)
    no_rule()
    model = fit(written, Rows.of(sites, columns), read_targets(values, None, 60))
    found = model.estimates
    K, h = reference.operator(mesh, [found["kappa"]], [found["sigma"]])
    A, ones = reference.projector(mesh, sites), np.ones((60, 1))
    latent = A @ reference.weight_covariance(K, h) @ A.T
    noise = found["nugget_std"] ** 2 * np.eye(60)
    value, _, mean, _ = reference.krige(latent + noise, values, ones, latent, latent, ones)
    assert_allclose(model.log_likelihood, value)
    assert_allclose(model.at(Table.of(sites)).mean(True)[:, 0], mean, atol=1e-8)


def test_it_prints_as_an_equation_with_a_line_for_each_term():
    specification = fitted("effects")[0].specification_
    equation, *lines = str(specification).splitlines()
    assert equation.startswith("y = intercept + slope(rain) + curve(rain) + ")
    assert equation.endswith(" + nugget")
    for term in equation.split(" + ")[1:-1]:
        assert any(line.startswith(f"  {term} ") for line in lines), term
    assert "+ interactions +" in equation
    assert str(fitted("warp")[0].specification_).startswith("log(y + c) = ")


def test_it_is_small_immutable_and_stored_by_public_names():
    specification = fitted("warp")[0].specification_
    stored = pickle.dumps(specification)
    assert len(stored) < 3000 and b"sklearn_typeg._" not in stored
    assert pickle.loads(stored) == specification != fitted("bounds")[0].specification_
    assert hash(pickle.loads(stored)) == hash(specification)
    with pytest.raises(AttributeError):
        specification.family = None


def test_it_fits_other_data_as_it_stands(no_rule):
    specification, (other, values, _) = fitted("effects")[0].specification_, survey(1, 150)
    other.loc[:9, "rain"], other["soil"] = np.nan, other.soil.replace("clay", "silt")
    no_rule()
    model = Gaussian(specification=specification).fit(other, values)
    assert model.specification_ == specification
    known = (X.soil != "clay") & X.rain.between(other.rain.min(), other.rain.max())
    assert model.score(X[known], y[known]) > 0.9


@pytest.mark.parametrize("name", ["effects", "warp", "time", "conditional"])
def test_whatever_it_names_can_be_left_out(name):
    model, X, y = fitted(name)
    names = model.specification_.names
    assert names
    for one in names:
        assert one not in model.specification_.without(one).names
    bare = model.specification_.without(*names)
    assert type(model)(specification=bare).fit(X, y).specification_.names == []


def test_leaving_out_a_covariate_is_fitting_without_its_column():
    specification = Gaussian(nu=1).fit(X, y).specification_.without("Soil ", "elev")
    model = Gaussian(specification=specification).fit(X, y)
    fewer = Gaussian(nu=1, anisotropy=model.anisotropy_, long_range=model.long_range_)
    fewer.fit(X[["x", "y", "rain"]], y)
    assert_allclose(model.predict(X), fewer.predict(X[["x", "y", "rain"]]), atol=1e-6)
    assert_allclose(model.coef_, [fewer.coef_[0], 0, 0], atol=1e-6)
    with pytest.raises(ValueError, match=r"no 'slope' to leave out. It has \['rain'"):
        specification.without("slope")


def test_an_explicit_argument_overrides_only_its_own_choice():
    specification = fitted("effects")[0].specification_
    model = Gaussian(specification=specification, nu=2, effects={"rain": "linear"}).fit(X, y)
    assert model.nu_ == 2
    assert set(specification.names) - set(model.specification_.names) == {"curve(rain)"}


def test_an_argument_that_repeats_the_specification_changes_nothing():
    specification = fitted("effects")[0].specification_
    model = Gaussian(specification=specification, effects={"soil": "category", "rain": "auto"})
    assert model.fit(X, y).specification_ == specification


def test_outputs_that_are_fitted_in_turn_have_a_summary_in_time():
    X, y = in_time()
    counts = np.random.default_rng(0).poisson(np.exp(0.3 * np.c_[y, -y]))
    model = Gaussian(time="date", family="poisson", specification="plain").fit(
        X[:120], counts[:120]
    )
    assert "time_range[y[1]]" in model.summary(standard_errors=False)


@pytest.mark.parametrize("name", ["warp", "time", "triangular"])
def test_beside_it_fixed_takes_the_estimates(name):
    model, X, y = fitted(name)
    estimates = model.summary(standard_errors=False).estimates
    again = type(model)(specification=model.specification_, fixed=estimates, random_state=0)
    assert_same_predictions(model, again.fit(X, y), X)
    again.fit(X[::2], y[::2])
    assert_allclose([again.sigma_, again.range_], [model.sigma_, model.range_])
    assert_allclose(again.warp_(y), model.warp_(y))


@pytest.mark.parametrize(("name", "held"), [("effects", "sigma"), ("conditional", "range")])
def test_estimates_that_are_no_parameters_are_estimated_again_with_a_warning(name, held):
    model, X, y = fitted(name)
    estimates = model.summary(standard_errors=False).estimates
    with pytest.warns(UserWarning, match="estimated again"):
        again = Gaussian(specification=model.specification_, fixed=estimates).fit(X, y)
    assert_allclose(again.summary(standard_errors=False).estimates[held], estimates[held])
    assert again.score(X, model.predict(X)) > 0.999


def test_each_window_fits_it():
    model = fitted("effects")[0]
    windows = st.MovingWindowRegressor(Gaussian(specification=model.specification_), window=5)
    assert_same_predictions(model, windows.fit(X, y), X)


@pytest.mark.parametrize(
    ("estimator", "name", "data", "message"),
    [
        (Gaussian, "effects", (X.rename(columns={"rain": "snow"}), y), "same columns, in the same"),
        (Gaussian, "effects", (X.to_numpy()[:, :4], y), r"3 covariate\(s\), but the data have 2"),
        (Gaussian, "triangular", (XY, y), r"2 output\(s\), but the data have 1"),
        (Gaussian, "warp", (XY, y), "that of a type G model"),
        (Gaussian, "classes", (XY, np.eye(3)[CASES["classes"][2]]), "to MaternSPDEClassifier"),
        (st.MaternSPDEClassifier, "classes", (XY, y > 1), "not that of a classifier"),
    ],
)
def test_a_specification_of_something_else_is_refused(estimator, name, data, message):
    with pytest.raises(ValueError, match=message):
        estimator(specification=fitted(name)[0].specification_).fit(*data)
