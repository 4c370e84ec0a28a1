"""Interactions, a nugget that depends on covariates, and the covariates beneath a regressor."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference
from drafts import piloted
from fields import coverage, rmse, surface
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import sklearn_typeg as st
from sklearn_typeg._inference.pilot.relevance import Leftover, RelevanceLikelihood

QUICK = {"n_draws": 10, "tol": 5, "random_state": 0}
GAUSSIAN = {"effects": "auto", "local_scale": "auto", "mesh": 400}
TRAIN, NEW = slice(500), slice(500, None)


def table(seed=0, n=1500):
    """X, its additive effects with the field, and standard normal noise."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, 5)), columns=[*"xyabc"]).assign(kit=rng.choice([*"pqr"], n))
    mean = surface(seed, [0.3, 0.3])(X[["x", "y"]].to_numpy()) + 2 * X.a + np.sin(4 * X.b)
    return X, mean.to_numpy(), rng.standard_normal(n)


X, MEAN, NOISE = table()
INTERACTIONS = {
    "a corner": 2.0 * ((X.a > 0.7) & (X.c < 0.3)),
    "a product": 8 * (X.a - 0.5) * (X.b - 0.5),
    "a slope in one level": 3 * X.c * (X.kit == "q"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", INTERACTIONS)
def test_an_interaction_is_found_and_is_a_term_of_its_own(kind):
    mean = MEAN + INTERACTIONS[kind].to_numpy()
    y = mean + 0.2 * NOISE
    model = pickle.loads(pickle.dumps(st.MaternSPDERegressor(**GAUSSIAN).fit(X[TRAIN], y[TRAIN])))
    additive = st.MaternSPDERegressor(mesh=400, effects=dict.fromkeys("abc", "smooth"))
    missed = rmse(additive.fit(X[TRAIN], y[TRAIN]).predict(X[NEW]), mean[NEW])
    assert rmse(model.predict(X[NEW]), mean[NEW]) < 0.7 * missed
    assert 0.85 < coverage(model.predict_distribution(X[NEW]), y[NEW]) < 0.95
    terms = model.predict_terms(X[NEW])
    assert list(terms) == ["intercept", *"abc", "kit", "interactions", "field"]
    assert_allclose(sum(one.mean for one in terms.values()), model.predict(X[NEW]), atol=1e-8)
    assert model.coef_.shape == (4,) and "interaction" in repr(model.specification_)


@pytest.mark.slow
def test_a_rare_sharp_interaction_is_found():
    X, mean, noise = table(3, 3000)
    X = X.assign(a=np.ceil(50 * X.a) / 50, c=np.round(5 * X.c))
    is_rare = ((X.a == 1) & (X.c < 4)).to_numpy()
    y = mean - 3 * is_rare + 0.2 * noise
    model = st.MaternSPDERegressor(**GAUSSIAN).fit(X[:2400], y[:2400])
    errors = (model.predict(X[2400:]) - y[2400:])[X.a[2400:] == 1]
    assert np.abs(errors).mean() < 0.4 and ") times (" in repr(model.specification_)
    straight = np.linalg.lstsq(np.c_[np.ones(2400), X[["a", "c"]][:2400]], -3.0 * is_rare[:2400])[0]
    assert_allclose(model.coef_[[0, 2]], np.add(straight[1:], [2, 0]), atol=0.06)
    assert "interaction" not in repr(model.specification_.without("interactions"))


def test_the_interactions_have_an_honest_spread_and_leave_the_slopes_their_meaning():
    product = (6 * (X.c - 0.5) * (X.x - 0.5)).to_numpy()
    model = st.MaternSPDERegressor(**GAUSSIAN).fit(X[TRAIN], (MEAN + product + 0.2 * NOISE)[TRAIN])
    term = model.predict_terms(X[NEW])["interactions"]
    assert rmse(term.mean, product[NEW]) < 0.3 * product.std()
    assert np.mean(np.abs(term.mean - product[NEW]) < 1.645 * term.std) > 0.85
    assert_allclose(model.coef_[[0, 2]], [2, 0], atol=0.15)
    summary = model.summary(standard_errors=False)
    p_values = dict(zip(summary.tests["term"], summary.tests["p_value"]))
    assert p_values["c"] < 1e-6 and p_values["kit"] > 0.05
    assert "c and place" in summary or "place, c" in summary or "c, place" in summary
    assert "interactions" not in model.specification_.without("a", "b", "c", "kit").names


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_table_without_interactions_gets_none(seed):
    X, mean, noise = table(seed, 400)
    y = mean + 0.2 * noise / np.sqrt(np.random.default_rng(seed).chisquare(3, 400) / 3)
    assert "interactions" not in st.MaternSPDERegressor(**GAUSSIAN).fit(X, y).specification_.names


@pytest.mark.filterwarnings("ignore:No spatial structure")
@pytest.mark.parametrize("seed", range(3))
def test_the_known_errors_of_presence_do_not_pass_for_interactions(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.random((200, 2)), rng.normal(size=(200, 8))])
    present = rng.logistic(size=200) < 0.7 * X[:, 2:6].sum(axis=1) + np.sin(6 * X[:, 0])
    assert "interactions" not in st.MaternSPDEClassifier().fit(X, present).specification_.names


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "tweedie", "beta", "classes"])
def test_every_family_finds_an_interaction(family):
    rng, product = np.random.default_rng(0), INTERACTIONS["a product"].to_numpy()
    t = (MEAN - MEAN.mean()) / 2 + product * (1 + (family == "classes"))
    chance = 1 / (1 + np.exp(-t))
    y = {
        "poisson": rng.poisson(np.exp(t)),
        "tweedie": rng.standard_gamma(rng.poisson(np.exp(t))),
        "beta": rng.beta(10 * chance, 10 * (1 - chance)),
        "classes": rng.random(len(t)) < chance,
    }[family]
    model = (
        st.MaternSPDEClassifier() if family == "classes" else st.TypeGFieldRegressor(family=family)
    )
    term = model.fit(X[:800], y[:800]).predict_terms(X[800:])["interactions"]
    assert np.corrcoef(term.mean, product[800:])[0, 1] > 0.8


def test_the_relevances_likelihood_is_that_of_dense_algebra():
    rng, n = np.random.default_rng(0), 30
    features = [rng.normal(size=(n, 6)) / 2 for _ in range(3)]
    whitening = sparse.csr_array(np.eye(n) - 0.4 * np.eye(n, k=-1))
    errors, additive = rng.normal(size=n), rng.normal(size=(n, 2))
    root = np.linalg.cholesky(np.linalg.inv(additive.T @ additive + np.eye(2)))
    leftover = Leftover(whitening, errors, additive @ root)
    likelihood = RelevanceLikelihood([leftover], features, np.arange(n))
    logs = np.array([-0.5, 0.2, -1.0, 0.7])
    a, b, c = (np.exp(log) * x @ x.T for log, x in zip(logs, features))
    kernel = np.exp(logs[3]) * (a * b + a * c + b * c + a * b * c) / np.exp(logs[:3]).sum() ** 2

    def profiled(covariance):
        squares = errors @ np.linalg.solve(covariance, errors)
        return -(n * np.log(squares) + np.linalg.slogdet(covariance)[1]) / 2

    without = np.eye(n) + additive @ additive.T
    gain, gradient = likelihood.gain_and_gradient(logs)
    expected = profiled(without + whitening @ kernel @ whitening.T) - profiled(without)
    assert gain == pytest.approx(expected, abs=0.005)
    changes = [likelihood.gains(logs + x) - likelihood.gains(logs - x) for x in 0.01 * np.eye(4)]
    assert_allclose(gradient, np.ravel(changes) / 0.02, atol=0.002)


@pytest.mark.slow
def test_volumes_from_a_tariff_are_covered():
    rng = np.random.default_rng(0)
    diameter = np.round(12 + rng.gamma(1.5, 13, len(X)))
    trees = X[["x", "y"]].assign(diameter=diameter, basal_area=np.round(diameter**2 / 12_732, 4))
    volume = np.round(np.exp(-9.9 + 2.9 * np.log(diameter) - 0.002 * np.log(diameter) ** 4), 2)
    model = st.TypeGFieldRegressor(random_state=0)
    with pytest.warns(UserWarning, match="No spatial structure"):
        model.fit(trees[TRAIN], volume[TRAIN])
    assert 0.85 < coverage(model.predict_distribution(trees[NEW]), volume[NEW]) < 0.98


@pytest.mark.parametrize("estimator", ["Gaussian", pytest.param("type G", marks=pytest.mark.slow)])
def test_the_nugget_follows_the_covariates(estimator):
    std = (0.1 * np.exp(2 * X.c) * (1 + 2 * (X.kit == "r"))).to_numpy()
    y, model = MEAN + std * NOISE, st.MaternSPDERegressor(**GAUSSIAN)
    model = model if estimator == "Gaussian" else st.TypeGFieldRegressor(mesh=400, **QUICK)
    model = pickle.loads(pickle.dumps(model.fit(X[TRAIN], y[TRAIN])))
    noisy, bare = (model.predict(X[NEW], True, include_noise=x)[1] for x in (True, False))
    assert rmse(np.log(noisy**2 - bare**2) / 2, np.log(std[NEW])) < 0.2
    assert model.nugget_std_ == pytest.approx(rmse(std[TRAIN], 0), rel=0.15)
    errors = (model.predict(X[NEW]) - y[NEW]) / noisy
    left_out = model.loo_distribution()
    for z, own in ((errors, std[NEW]), ((left_out.mean() - y[TRAIN]) / left_out.std(), std[TRAIN])):
        for half in (own < np.median(own), own >= np.median(own)):
            assert 0.8 < rmse(z[half], 0) < 1.2
    assert_allclose(model.sample_y(X[NEW][:20], 2000, 0).std(axis=1), noisy[:20], rtol=0.15)


def test_such_a_nugget_weighs_the_rows_as_dense_algebra_does():
    mesh, rng = reference.grid_mesh(11), np.random.default_rng(0)
    rows = X[["x", "y", "kit"]][:300].copy()
    rows[["x", "y"]] = sites = mesh.nodes[rng.integers(121, size=300)]
    level = rows.kit.map({"p": 0, "q": 1, "r": 2}).to_numpy()
    y = surface(0, [0.3, 0.3])(sites) + level + 0.1 * 3.0**level * NOISE[:300]
    arguments = reference.PLAIN | {"mesh": mesh, "local_scale": "auto"}
    model = st.MaternSPDERegressor(**arguments).fit(rows, y)
    fitted = model._fitted
    nugget = model.nugget_std_ * fitted.encoding.sites(model._read(rows))[0].noise[:, 0]
    assert not model.local_scale_ and nugget.max() > 5 * nugget.min()

    A, kit = reference.projector(mesh, sites), fitted.encoding.effects[0][0].prior_std[0]
    weights = reference.weight_covariance(*reference.operator(mesh, [model.kappa_], [model.sigma_]))
    latent, ones = A @ weights @ A.T + kit**2 * (level[:, None] == level), np.ones((300, 1))
    mean = reference.krige(latent + np.diag(nugget**2), y, ones, latent, latent, ones)[2]
    assert_allclose(model.predict(rows), mean, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["normal", "heavy-tailed", "uneven", "tied"])
def test_false_alarms_are_rare(errors):
    interactions, nuggets = 0, 0
    for seed in range(30):
        rows, mean, noise = table(seed, 300)
        heavy = np.random.default_rng(seed).standard_t(3, 300)
        y = mean + 0.3 * {"heavy-tailed": heavy, "uneven": noise * 9**rows.c}.get(errors, noise)
        y = np.round(y) if errors == "tied" else y
        encoding = piloted(st.MaternSPDERegressor(**GAUSSIAN), rows, y).training.encoding
        interactions += any(one.interaction for one in encoding.covariates)
        nuggets += encoding.noise is not None
    assert interactions <= 2
    assert nuggets >= 27 if errors == "uneven" else nuggets <= 2


def test_a_field_mends_the_steps_of_a_tree_and_keeps_its_attributes():
    y = MEAN + 0.2 * NOISE
    rows = X.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(X.index, "D"))
    tree = make_pipeline(
        make_column_transformer(("passthrough", [*"abc"])), DecisionTreeRegressor(max_depth=2)
    )
    fields = (st.MaternSPDERegressor(effects=x, mesh=400) for x in ("auto", "linear"))
    model, plain = (st.RegressionKriging(tree, x).fit(rows[TRAIN], y[TRAIN]) for x in fields)
    model = pickle.loads(pickle.dumps(model))
    errors = [rmse(one.predict(rows[NEW]), MEAN[NEW]) for one in (model, plain)]
    assert errors[0] < 0.7 * errors[1]
    assert model.field_.coef_.shape == (1,) and model.field_.n_features_in_ == 3
    with pytest.warns(UserWarning, match="from the RegressionKriging"):
        std = model.field_.predict(np.array([[0.5, 0.5, y.mean()]]), return_std=True)[1]
    assert std[0] > np.std(2 * X.a)
