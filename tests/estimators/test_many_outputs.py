import pickle

import numpy as np
import pytest
from fields import surface
from numpy.testing import assert_allclose
from reference import PLAIN
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg import diagnostics

RNG, P = np.random.default_rng(0), 10
X, NEW = RNG.random((60, 3)), RNG.random((5, 3))
Y = np.column_stack([(k + 1) * surface(k, [0.3, 0.3])(X[:, :2]) + k * X[:, 2] for k in range(P)])
Y += 0.1 * RNG.normal(size=Y.shape)
Y[::9, 3] = np.nan
DIAGONAL = st.MaternSPDERegressor(dependence="diagonal", **PLAIN)


@pytest.mark.parametrize(
    "model",
    [
        st.MaternSPDERegressor(),
        st.MaternSPDERegressor(dependence="diagonal", nugget="correlated"),
        st.TypeGFieldRegressor(dependence="diagonal", construction="G3"),
        st.SPDESystemRegressor(),
        st.MultivariateMaternRegressor(),
        st.ConditionalMaternRegressor(),
        st.MovingWindowRegressor(st.MaternSPDERegressor()),
    ],
)
def test_dependent_outputs_are_refused_with_the_alternative(model):
    with pytest.raises(ValueError, match=r"400 outputs.*limit of (12|200).*dependence='diagonal'"):
        model.fit(X, RNG.normal(size=(60, 400)))


@pytest.mark.parametrize(
    "model",
    [
        DIAGONAL,
        st.MultivariateMaternRegressor(model="independent", nu=1.5),
        st.ConditionalMaternRegressor(interaction="none", nu=1.5),
    ],
)
def test_independent_outputs_are_their_own_fits(model):
    held = np.where(np.arange(P) == 3, 0.2, np.nan)
    many = clone(model).set_params(fixed={"nugget_std": held}, n_jobs=2).fit(X, Y)
    few = clone(model).fit(X, Y[:, :2])
    for name in (name for name in vars(few) if name.endswith("_")):
        assert np.ndim(getattr(many, name)) == np.ndim(getattr(few, name)), name
    assert_allclose(many.correlation_, np.eye(P))

    many, alone = (
        pickle.loads(pickle.dumps(many)),
        clone(model).set_params(fixed={"nugget_std": 0.2}),
    )
    alone.fit(X, Y[:, [3]])
    assert_allclose(np.array(many.predict(NEW, True))[..., 3], alone.predict(NEW, True))
    assert_allclose(
        *(x.predict(NEW, return_cov=True)[1][..., k] for x, k in [(many, 3), (alone, slice(None))])
    )
    assert_allclose(diagnostics.pit_values(many)[:, [3]], diagnostics.pit_values(alone))
    assert_allclose(many.covariance([0.1])[:, 3, 3], alone.covariance([0.1])[:, 0, 0])
    assert_allclose(
        many.summary().standard_errors["coef"][3], alone.summary().standard_errors["coef"][0]
    )
    assert np.isnan(many.summary(standard_errors=False).standard_errors["coef"]).all()
    assert many.sample_y(NEW, 2).shape == (5, P, 2)


@pytest.mark.slow
def test_outputs_share_one_anisotropy():
    values = np.column_stack([surface(k, [0.8, 0.2])(X[:, :2]) for k in range(P)])
    model = st.MaternSPDERegressor(dependence="diagonal", long_range=False).fit(X[:, :2], values)
    assert model.anisotropy_
    assert model.anisotropy_ratio_ == pytest.approx(4, rel=0.3)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.slow
def test_type_g_outputs_have_traces_densities_and_a_gaussian_fit():
    laws = ["nig"] + ["normal"] * (P - 1)
    arguments = {"dependence": "diagonal", "mesh": 150, "nugget_noise": "normal", "n_draws": 5}
    model = st.TypeGFieldRegressor(noise=laws, random_state=0, **arguments, **PLAIN).fit(X, Y)
    assert np.isinf(model.eta_).tolist() == [False] + [True] * (P - 1)
    assert model.trace_["kappa"].shape == (model.n_iter_, 1, P)
    distribution = model.predict_distribution(NEW)
    assert_allclose([distribution.mean(), distribution.std()], model.predict(NEW, True))
    assert_allclose(model.gaussian_.predict(NEW)[:, 1:], distribution.mean()[:, 1:], atol=0.1)
    peak = diagnostics.marginal_density(model, [0.0], output=4)
    assert_allclose(peak, 1 / np.sqrt(2 * np.pi) / model.sigma_[4], rtol=1e-3)


def test_each_warning_comes_once_and_names_its_outputs():
    values = np.where(np.isin(np.arange(P), [2, 7]), 5.0, Y)
    with pytest.warns(UserWarning, match="^In output 2, 7: No spatial structure") as caught:
        clone(DIAGONAL).fit(X, values)
    assert len(caught) == 1
