import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import PLAIN
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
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
        st.TypeGFieldRegressor(n_draws=5, **QUICK),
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
