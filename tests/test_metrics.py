import numpy as np
import pytest
from fields import survey
from sklearn import config_context
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from sklearn_typeg import TypeGFieldRegressor
from sklearn_typeg.metrics import crps_scorer, log_score_scorer, make_crps_scorer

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


def test_routed_weights_must_be_requested_or_declined():
    weights, rows = {"sample_weight": 1.0 + (y > 0)}, np.arange(60)
    with config_context(enable_metadata_routing=True):
        model = BayesianRidge().set_fit_request(sample_weight=True)
        given = {"estimator": model, "X": X, "y": y, "params": weights, "cv": [(rows, rows)]}
        with pytest.raises(UnsetMetadataPassedError):
            cross_val_score(scoring=make_crps_scorer(), **given)
        for wanted in (True, False):
            scorer = make_crps_scorer().set_score_request(sample_weight=wanted)
            expected = crps_scorer(model.fit(X, y, **weights), X, y, **(weights if wanted else {}))
            assert cross_val_score(scoring=scorer, **given) == pytest.approx([expected])
