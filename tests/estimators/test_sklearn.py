import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import PLAIN
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import parametrize_with_checks

import sklearn_typeg as st
from sklearn_typeg.datasets import make_field
from sklearn_typeg.metrics import crps_scorer

# The checks fit random numbers hundreds of times; small meshes and short runs keep that quick.
QUICK = {"mesh": 60, "max_iter": 5}


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        st.MaternSPDERegressor(**QUICK),
        st.SPDESystemRegressor(**QUICK),
        st.ConditionalMaternRegressor(max_iter=2, nu=1),
        st.MultivariateMaternRegressor(max_iter=2, nu=1),
        st.MovingWindowRegressor(st.MaternSPDERegressor(**QUICK), min_samples=15),
        st.SeasonalTrendRegressor(),
        st.RegressionKriging(LinearRegression(), st.MaternSPDERegressor(**QUICK)),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_search_over_a_pipeline_of_data_frames():
    X, y = make_field(120, random_state=0)
    frame = pd.DataFrame({"slope": np.arange(120.0) % 7, "north": X[:, 1], "east": X[:, 0]})
    model = make_pipeline(
        FunctionTransformer(), st.MaternSPDERegressor(coords=["east", "north"], **PLAIN)
    )
    grid = {"maternspderegressor__fixed": [None, {"nugget_std": 5.0, "sigma": 1.0}]}
    search = GridSearchCV(model, grid, scoring=crps_scorer, cv=3, n_jobs=2).fit(
        frame, y + 2 * frame.slope
    )
    assert search.best_params_ == {"maternspderegressor__fixed": None}
    assert_allclose(search.best_estimator_[-1].coef_, [2], atol=0.05)


@pytest.mark.slow
def test_parallel_cross_validation_equals_serial():
    X, y = make_field(60, n_dimensions=1, noise="nig", random_state=0)
    model = st.TypeGFieldRegressor(random_state=0, n_draws=10)
    assert_allclose(
        *(cross_val_score(model, X, y, cv=2, scoring=crps_scorer, n_jobs=n) for n in (1, 2))
    )


def test_group_folds_score_the_prior():
    X, y = make_field(60, n_replicates=3, random_state=0)
    model = st.MaternSPDERegressor(replicate=2, **PLAIN)
    scores = cross_val_score(model, X, y, groups=X[:, 2], cv=GroupKFold(3), scoring=crps_scorer)
    assert_allclose(scores.mean(), -1 / np.sqrt(np.pi), rtol=0.25)


class Fewer(st.MaternSPDERegressor):
    def __init__(self, *, family="normal", margin=None):
        super().__init__(family=family, geometry="lonlat", mesh=100, nu=1)
        self.margin = margin


@pytest.mark.parametrize("case", ["one", "conditional", "counts", "windows", "kriging"])
@pytest.mark.slow
def test_a_subclass_may_hide_arguments_and_add_others(case):
    X, y = make_field(60, n_outputs=2, kappa=4, rho=1, random_state=0)
    y = {"one": y[:, 0], "counts": np.round(np.exp(y + 1))}.get(case, y)
    family = "poisson" if case == "counts" else "normal"
    parent = st.MaternSPDERegressor(family=family, geometry="lonlat", mesh=100, nu=1)
    models = [Fewer(family=family), parent]
    if case == "windows":
        models = [st.MovingWindowRegressor(one, window=200, min_samples=9) for one in models]
    if case == "kriging":
        models = [st.RegressionKriging(LinearRegression(), one) for one in models]
    assert_allclose(*(one.fit(X, y).predict(X) for one in models))


def test_so_may_a_subclass_of_the_classifier():
    class Spherical(st.MaternSPDEClassifier):
        def __init__(self, *, threshold=0.5):
            super().__init__(geometry="lonlat", mesh=100)
            self.threshold = threshold

    X, y = make_field(80, kappa=4, random_state=0)
    models = Spherical(), st.MaternSPDEClassifier(geometry="lonlat", mesh=100)
    assert_allclose(*(one.fit(X, y > np.median(y)).range_ for one in models))


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::sklearn.exceptions.FitFailedWarning")
def test_a_sequential_selector_takes_gaps_once_the_coordinates_are_named():
    X, y = make_field(60, kappa=4, random_state=0)
    extra = np.random.default_rng(0).normal(size=(60, 2))
    rows = np.c_[X, extra[:, 0], np.where(np.arange(60) % 9, extra[:, 1], np.nan)]
    model, halves = st.MaternSPDERegressor(coords=[0], mesh=40, nu=1), np.split(np.arange(60), [40])
    selector = SequentialFeatureSelector(
        model, n_features_to_select=3, direction="backward", cv=[halves]
    )
    assert selector.fit(rows, y + 5 * extra[:, 1]).support_[3]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("arguments", "p"), [({}, 1), ({"family": "poisson"}, 2), ({"dependence": "conditional"}, 2)]
)
def test_the_gaussian_fit_waits_until_it_is_read_and_is_stored_as_plain_data(arguments, p):
    X, y = make_field(60, n_outputs=2, kappa=4, rho=1, random_state=0)
    y, days = np.round(np.exp(y[:, :p] + 1)), pd.period_range("2020-01-01", periods=2)
    rows = pd.DataFrame(X, columns=["x", "y"]).assign(band=pd.cut(X[:, 0], 3), day=days.repeat(30))
    model = st.TypeGFieldRegressor(replicate="day", n_draws=2, nu=1, **QUICK, **arguments)
    dir(model.fit(rows, y)), estimator_html_repr(model)
    stored = pickle.dumps(model)
    assert b"gaussian_" not in stored and b"pandas" not in stored
    gaussian = pickle.loads(stored).gaussian_
    expected = st.MaternSPDERegressor(replicate="day", nu=1, mesh=60, **arguments).fit(rows, y)
    assert_allclose(gaussian.predict(rows), expected.predict(rows), rtol=1e-6)
