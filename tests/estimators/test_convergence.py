"""No iteration stops unconverged in silence, and a rejected step leaves no trace."""

import numpy as np
import pandas as pd
import pytest
from fields import survey
from sklearn.exceptions import ConvergenceWarning

import sklearn_typeg as st
from sklearn_typeg._fitted.conditional import gaps
from sklearn_typeg._inference import propagation
from sklearn_typeg._inference.pilot import vecchia
from sklearn_typeg._linalg import iterative
from sklearn_typeg.diagnostics import residual_nugget

X, y, _, _ = survey(n=240)
rng = np.random.default_rng(0)
COUNTS, SMALL = rng.poisson(np.exp(1 + y)), {"mesh": 150, "nu": 1, "long_range": False}
PAIR = np.where(np.arange(480).reshape(240, 2) % 5 == 0, np.nan, y[:, None])
PAIR += rng.normal(0, 0.2, (240, 2))


def test_expectation_propagation(monkeypatch):
    monkeypatch.setattr(propagation, "_MOST_ROUNDS", 2)
    monkeypatch.setattr(propagation, "_SETTLED", 1e-12)
    with pytest.warns(ConvergenceWarning, match="Expectation propagation"):
        model = st.MaternSPDERegressor(family="poisson", **SMALL).fit(X, COUNTS)
    assert not model.converged_


def test_the_likelihood_of_counts_does_not_depend_on_earlier_evaluations():
    fitted = st.MaternSPDERegressor(family="poisson", **SMALL).fit(X, COUNTS)._fitted
    solution, field = fitted.solution, fitted.sparse_field
    likelihood = fitted.family.likelihood(solution.data, True, 1.0)
    given = field.field.model, field.replicates, solution.space
    first, _, again = (likelihood(*given, solution.x + step).value for step in (0, 2, 0))
    assert first == again


def test_tol_reaches_a_type_g_fit_of_counts():
    model = st.TypeGFieldRegressor(family="poisson", **SMALL)
    assert model.fit(X, COUNTS).n_iter_ > model.set_params(tol=1e4).fit(X, COUNTS).n_iter_


def test_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(iterative, "_MOST_STEPS", 1)
    plots = pd.DataFrame(X).assign(plot=[f"p{k % 120}" for k in range(240)]).rename(columns=str)
    with pytest.warns(ConvergenceWarning, match="levels' effects"):
        st.MaternSPDERegressor(**SMALL).fit(plots, y + np.tile(rng.normal(size=120), 2))
    with pytest.warns(ConvergenceWarning, match="solver for the gaps in y"):
        st.MaternSPDERegressor(dependence="conditional", **SMALL).fit(X, PAIR)


def test_the_search_for_gaps(monkeypatch):
    monkeypatch.setattr(gaps, "_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="likeliest values in the gaps"):
        st.MaternSPDERegressor(dependence="conditional", **SMALL).fit(X, PAIR)


def test_the_pilot(monkeypatch):
    monkeypatch.setattr(vecchia, "MAX_ITER", 1)
    with pytest.warns(ConvergenceWarning, match="pilot fit"):
        st.MaternSPDERegressor(**SMALL).fit(X, y)


def test_the_residual_nugget():
    model = st.MaternSPDERegressor(fixed={"nugget_std": 0.8}, **SMALL)
    with pytest.warns(ConvergenceWarning, match="residual_nugget.*max_iter=1"):
        residual_nugget(model, X, y, max_iter=1)
