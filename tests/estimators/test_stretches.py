"""Every kind of model in time, cut into stretches, against the same model in one factorisation."""

import pickle
import re

import numpy as np
import pytest
from fields import coverage
from in_time import network
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg._fitting.gaussian import in_time

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:These data are too many")]
RNG = np.random.default_rng(0)
X, FIELD = network(10, range(160))
X = np.c_[X, RNG.normal(size=len(X))]
MEAN = (FIELD - FIELD.mean()) / FIELD.std() + 0.5 * X[:, 3]
OTHER = network(10, range(160))[1][::-1]
PAIR = np.c_[MEAN, 0.8 * MEAN + 0.3 * OTHER / OTHER.std() + 0.2 * RNG.normal(size=len(X))]
TRAIN = RNG.random(len(X)) < 0.8
GAUSSIAN, TYPE_G = st.MaternSPDERegressor(time=2), st.TypeGFieldRegressor(time=2, random_state=0)
MODELS = {
    "heavy tails": (TYPE_G, {}, MEAN + 0.2 * RNG.standard_t(2.5, len(X))),
    "censored": (TYPE_G, {}, np.maximum(MEAN, -0.5)),
    "counts": (GAUSSIAN, {"family": "poisson"}, RNG.poisson(np.exp(1 + 0.7 * MEAN))),
    "triangular": (GAUSSIAN, {"dependence": "triangular"}, PAIR),
    "conditional": (GAUSSIAN, {"dependence": "conditional"}, PAIR),
}


def lower_the_limits(monkeypatch, n_outputs=1):
    limits = {"_UNCUT": 100_000, "_MOST": 6_000_000}
    for name, value in (limits | {"_PER_STRETCH": 400_000 * n_outputs**2}).items():
        monkeypatch.setattr(in_time, name, value)


@pytest.mark.filterwarnings("ignore:The fit takes row")
@pytest.mark.parametrize("kind", MODELS)
def test_stretches_predict_as_well_as_one_factorisation(kind, monkeypatch):
    model, arguments, y = MODELS[kind]
    model, given = clone(model).set_params(**arguments), y[TRAIN].astype(float)
    if y.ndim == 2:
        given[::7, 0] = given[3::7, 1] = np.nan
    monkeypatch.setattr(in_time, "_FOR_PARAMETERS", (20, 700))
    whole = clone(model).fit(X[TRAIN], given)
    lower_the_limits(monkeypatch, 1 + (kind == "triangular"))
    cut, new, truth = model.fit(X[TRAIN], given), X[~TRAIN], y[~TRAIN]
    assert "stretches" in cut.summary() and "stretches" not in whole.summary(standard_errors=False)

    found, expected = (x.predict_distribution(new) for x in (cut, whole))
    assert found.crps(truth).mean() < 1.04 * expected.crps(truth).mean()
    assert coverage(found, truth) == pytest.approx(coverage(expected, truth), abs=0.04)
    assert_allclose(cut.coef_, whole.coef_, atol=0.03)
    if kind not in ("heavy tails", "censored", "conditional"):
        # Each further stretch pays again for every station's level in each output.
        n_stretches = int(re.search(r"(\d+) overlapping", str(cut.summary()))[1])
        n_levels = (n_stretches - 1) * 10 * y.ndim
        assert 0 < whole.log_likelihood_ - cut.log_likelihood_ < 2 * n_levels
    everything = np.ones(len(given), bool)
    left_out = (
        x._fitted.leave_one_out(True, everything, rough=True)
        if kind in ("heavy tails", "censored")
        else x.loo_distribution()
        for x in (cut, whole)
    )
    assert np.divide(*(np.nanmean(x.crps(given)) for x in left_out)) == pytest.approx(1, abs=0.05)
    spreads = cut.sample_y(new, 300, 0).std(axis=-1) / found.std()
    assert np.median(spreads) == pytest.approx(1, abs=0.1)
    opened = pickle.loads(pickle.dumps(cut))
    assert_allclose(opened.predict(new), found.mean(), atol=1e-5)


def test_a_type_g_series_beyond_the_limit_is_refused(monkeypatch):
    lower_the_limits(monkeypatch)
    monkeypatch.setattr(in_time, "_MOST_SAMPLED", 1000)
    with pytest.raises(ValueError, match="a type G model takes at most 1,000"):
        clone(TYPE_G).fit(X, MEAN)
