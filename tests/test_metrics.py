import numpy as np
import pytest
from fields import survey
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from sklearn_typeg import TypeGFieldRegressor
from sklearn_typeg.metrics import crps_scorer, log_score_scorer

X, y, NEW, TRUTH = survey(n=60)


def test_a_frozen_pipeline_is_scored_by_its_own_distribution():
    model = TypeGFieldRegressor(n_draws=10, random_state=0)
    frozen = FrozenEstimator(make_pipeline("passthrough", model).fit(X, y**3))
    expected = model.predict_distribution(NEW).logpdf(TRUTH**3).mean()
    assert log_score_scorer(frozen, NEW, TRUTH**3) == pytest.approx(expected)


def test_weights_count_like_repeated_rows_also_in_a_search():
    model, counts = BayesianRidge().fit(X, y), np.arange(60) % 3
    repeated = crps_scorer(model, X.repeat(counts, axis=0), y.repeat(counts))
    assert crps_scorer(model, X, y, sample_weight=counts) == pytest.approx(repeated)
    scoring, rows = {"crps": crps_scorer, "r2": "r2"}, np.arange(60)
    search = GridSearchCV(BayesianRidge(), {}, scoring=scoring, refit="crps", cv=[(rows, rows)])
    score = search.fit(X, y, sample_weight=counts).best_score_
    assert score == pytest.approx(crps_scorer(search, X, y, sample_weight=counts))
