import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from reference import z_scores
from scipy import special
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_typeg import MaternSPDEClassifier
from sklearn_typeg.datasets import make_field


@cache
def presence(n=2000):
    sites, field = make_field(n, kappa=8, sigma=1.5, nugget_std=0, random_state=0)
    rng = np.random.default_rng(1)
    X = np.column_stack([sites, rng.standard_normal(n)])
    chance = special.expit(field + X[:, 2] - 0.5)
    return X, rng.random(n) < chance, chance


@cache
def classes(n=1000):
    X, fields = make_field(n, kappa=6, sigma=3, nugget_std=0, n_outputs=3, rho=0, random_state=0)
    logits = fields + np.random.default_rng(0).gumbel(size=(n, 3))
    return X, np.array(["clay", "loam", "sand"])[logits.argmax(axis=1)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([MaternSPDEClassifier()])
def test_estimator_checks_with_the_defaults(estimator, check):
    check(estimator)


def test_presence_has_known_parameters_and_calibrated_probabilities():
    X, y, chance = presence()
    model = MaternSPDEClassifier().fit(X[:800], y[:800])
    assert np.abs(z_scores(model, {"kappa": 8, "sigma": 1.5, "coef": [1]})).max() < 3
    predicted = model.predict_proba(X[800:])[:, 1]
    for rows in np.array_split(np.argsort(predicted), 4):
        assert abs(predicted[rows].mean() - chance[800:][rows].mean()) < 0.05
    terms = model.predict_terms(X[800:])
    plug_in = special.expit(sum(term.mean for term in terms.values()))
    assert (np.abs(predicted - 0.5) < np.abs(plug_in - 0.5)).all()
    assert_array_equal(model.predict(X[800:]), predicted > 0.5)


def test_classes_beat_the_gaussian_process_classifier_and_survive_a_pickle():
    X, y = classes()
    model = MaternSPDEClassifier().fit(X[:200], y[:200])
    peer = GaussianProcessClassifier(3.0**2 * Matern(0.25, nu=1.5), optimizer=None)
    predicted = model.predict_proba(X[200:])
    assert log_loss(y[200:], predicted) < log_loss(
        y[200:], peer.fit(X[:200], y[:200]).predict_proba(X[200:])
    )
    assert_allclose(model._probabilities(X[200:]).mean().sum(axis=1), 1)
    assert model.sigma_.shape == model.intercept_.shape == (3,)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict_proba(X[200:]), predicted, rtol=1e-7)
    assert model.summary().estimates["range"].tolist() == model.range_.tolist()


@pytest.mark.filterwarnings("ignore:No spatial structure")
@pytest.mark.parametrize("effects", [None, "linear"])
@pytest.mark.parametrize("column", [0, 2])
def test_classes_that_separate_keep_finite_probabilities(column, effects):
    X = np.random.default_rng(0).random((400, 3))
    y = X[:, column] > 0.5
    model = MaternSPDEClassifier(effects=effects).fit(X[:150], y[:150])
    assert model.converged_ and model.sigma_ < 100
    assert model.score(X[150:], y[150:]) > 0.95
    assert log_loss(y[150:], model.predict_proba(X[150:])) < 0.12
    with pytest.warns(UserWarning, match="far beyond"):
        assert np.isfinite(model.predict_log_proba(X * [1, 1, 1e6])).all()


@pytest.mark.parametrize(
    "typed",
    [
        lambda y: np.where(y, "seen", "absent").tolist(),
        lambda y: pd.Series(np.where(y, "b", "a"), dtype="category"),
        lambda y: pl.Series(np.where(y, 7, -1)),
        lambda y: pd.Series(y, dtype="boolean"),
        lambda y: np.datetime64("2020-01-01") + y.astype(int),
    ],
)
@pytest.mark.slow
def test_labels_of_any_type(typed):
    X, y, _ = presence()
    model = MaternSPDEClassifier(nu=1, effects="linear")
    expected = model.fit(X[:200], y[:200]).predict(X[:200])
    assert_array_equal(model.fit(X[:200], typed(y[:200])).predict(X[:200]), typed(expected))


def test_a_class_of_one_row_keeps_about_its_share():
    X, y = classes()
    y = np.where(np.arange(len(y)) == 0, "peat", np.where(y == "clay", y, "sand"))
    model = MaternSPDEClassifier(mesh=300).fit(X[:200], y[:200])
    assert 0.3 < 200 * model.predict_proba(X[200:])[:, 1].mean() < 3


def test_noise_gives_the_share_and_one_warning():
    rng = np.random.default_rng(0)
    X, y = rng.random((200, 2)), rng.random(200) < 0.3
    with pytest.warns(UserWarning, match="No spatial structure") as caught:
        model = MaternSPDEClassifier().fit(X, y)
    assert len(caught) == 1
    assert_allclose(model.predict_proba(X)[:, 1], y.mean(), atol=0.005)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a"] * 6, "only one class, 'a'"),
        (["a", "b", None, "a", "b", "a"], "missing labels, in row 2"),
        (pd.Series([1, 0, 0, 1, pd.NA, 1], dtype="Int64"), "missing labels, in row 4"),
        (np.linspace(0, 1, 6), "continuous"),
        (np.eye(6), "a column for each"),
        ([0, 1], "6 rows, but y has 2"),
    ],
)
def test_bad_labels_are_named(y, message):
    with pytest.raises(ValueError, match=message):
        MaternSPDEClassifier().fit(np.random.default_rng(0).random((6, 2)), y)


@pytest.mark.slow
def test_a_search_over_a_pipeline():
    X, y, _ = presence()
    model = make_pipeline(StandardScaler(), MaternSPDEClassifier())
    grid = {"maternspdeclassifier__fixed": [None, {"sigma": 0.01}]}
    search = GridSearchCV(model, grid, scoring="neg_log_loss", cv=3).fit(X[:500], y[:500])
    assert search.best_params_ == {"maternspdeclassifier__fixed": None}


@pytest.mark.slow
def test_a_shore_keeps_two_arms_apart():
    lake = shapely.box(0, 0, 1, 1).difference(shapely.box(0.49, -1, 0.51, 0.9))
    X = np.random.default_rng(0).random((900, 2))
    X = X[shapely.contains_xy(lake, *X.T)]
    y, near = X[:, 0] > 0.5, (np.abs(X[:, 0] - 0.5) < 0.08) & (X[:, 1] < 0.7)
    models = (
        MaternSPDEClassifier(domain=x).fit(X[~near][:150], y[~near][:150]) for x in (lake, None)
    )
    within, across = (log_loss(y[near], one.predict_proba(X[near])) for one in models)
    assert within < across / 2
