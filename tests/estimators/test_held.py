"""A held parameter rules out only the choices that would change its meaning."""

import pickle
from contextlib import nullcontext

import numpy as np
import pytest
from fields import rmse, surface, survey
from in_time import network
from numpy.testing import assert_allclose, assert_array_equal
from reference import PLAIN

import sklearn_typeg as st
from sklearn_typeg._fitting.gaussian.stage import Stage

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")
X, y, NEW, TRUTH = survey(noise=0.05)
SECTION = np.array([1000, 10])
QUICK = {"mesh": 300, "n_draws": 5, "tol": 10, "random_state": 0}


@pytest.mark.parametrize("estimator", [st.MaternSPDERegressor, st.MultivariateMaternRegressor])
@pytest.mark.parametrize("fixed", [{"nugget_std": 0.05}, {"intercept": 0}, {"sigma": 1}], ids=str)
@pytest.mark.slow
def test_a_section_is_still_found(estimator, fixed):
    free, held = (estimator(fixed=one).fit(X * SECTION, y) for one in (None, fixed))
    assert held.anisotropy_ratio_ == pytest.approx(100, rel=0.4)
    assert rmse(held.predict(NEW * SECTION), TRUTH) < 1.1 * rmse(free.predict(NEW * SECTION), TRUTH)
    ((name, value),) = fixed.items()
    assert getattr(held, name + "_") == value


@pytest.mark.parametrize(("noise", "nu"), [(0, (1.2, 3)), (0.3, (0.5, 0.7))])
def test_a_nugget_of_zero_interpolates_with_the_smoothness_that_this_needs(noise, nu):
    X, y, new, truth = survey(noise=noise)
    model = st.MaternSPDERegressor(fixed={"nugget_std": 0}).fit(X, y)
    assert nu[0] <= model.nu_ <= nu[1]
    assert_allclose(model.predict(X), y, atol=1e-3)
    assert rmse(model.predict(new), truth) < 0.2 + noise / 2


def test_a_range_rules_out_the_smoothness_and_the_anisotropy_unless_they_are_asked_for():
    model = st.MaternSPDERegressor(fixed={"range": 0.5}).fit(X * [1, 3], y)
    assert (model.range_, model.nu_, model.anisotropy_) == (0.5, 1, False)
    for line in ("(nu) is 1: a range is held", "left out (anisotropy): a range is held"):
        assert line in model.summary()
    model.set_params(anisotropy=True).fit(X * [1, 3], y)
    assert model.range_ == 0.5 and model.anisotropy_ratio_ == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize(
    ("arguments", "warped"),
    [
        ({"fixed": {"nugget_std": 0.1}}, False),
        ({"fixed": {"intercept": 1}}, False),
        ({"fixed": {"nugget_std": 0.1}, "warp": "auto"}, True),
        ({"fixed": {"long_sigma": 0}}, True),
        ({"fixed": {"range": 0.5, "mu": 0}}, True),
    ],
    ids=str,
)
def test_a_value_in_the_units_of_y_rules_out_the_warp(arguments, warped):
    with nullcontext() if warped else pytest.warns(UserWarning, match="specification=model"):
        model = st.TypeGFieldRegressor(**QUICK | arguments).fit(X, np.exp(y))
    assert model.warp_.bends == warped
    summary = model.summary(standard_errors=False)
    assert ("not transformed (warp): a value in y's units is held" in summary) != warped


def test_each_output_has_only_its_own_choices_ruled_out():
    Y = np.exp(np.column_stack([y, surface(5, [0.2, 0.2])(X)]))
    fixed = {"nugget_std": [0.1, np.nan], "range": [np.nan, 0.5]}
    with pytest.warns(UserWarning, match="The data call for a warp"):
        model = st.MaternSPDERegressor(warp=None, fixed=fixed, mesh=300).fit(X, Y)
    assert model.warp_.bends.tolist() == [False, True]
    assert model.nu_[1] == 1


@pytest.mark.parametrize("arguments", [{}, PLAIN, {"fixed": {"long_sigma": 0}}], ids=str)
def test_a_field_that_was_left_out_has_a_standard_deviation_of_zero(arguments):
    model = st.MaternSPDERegressor(warm_start=True, **arguments).fit(X, y).fit(X, y)
    assert (model.long_range_, model.long_sigma_, model.long_rho_.shape) == (False, 0, (0,))
    assert np.isnan(model.long_kappa_)


def test_the_summary_does_not_credit_the_bic_with_a_part_that_was_never_tried():
    summary = st.MaternSPDERegressor(nu=1).fit(X[:25], y[:25]).summary()
    assert "left out (long_range): there are too few values" in summary
    timed = st.MaternSPDERegressor(time=2, mesh=100).fit(np.c_[X, np.arange(150) % 3], y)
    assert "left out (site effects): the sites are rarely revisited" in timed.summary()
    assert np.isnan(timed.lasting_kappa_) == (timed.lasting_sigma_ == 0)


def test_pickling_defers_the_gaussian_fit(monkeypatch):
    lake = [[(-0.1, -0.1), (1.1, -0.1), (1.1, 1.1), (-0.1, 1.1)]]
    model = st.TypeGFieldRegressor(domain=lake, **QUICK).fit(X, np.exp(y))
    with monkeypatch.context() as patch:
        patch.delattr(Stage, "maximise")
        copy = pickle.loads(pickle.dumps(model))
    plain = st.MaternSPDERegressor(domain=lake, mesh=300).fit(X, np.exp(y))
    assert_array_equal(copy.gaussian_.predict(NEW), plain.predict(NEW))


@pytest.mark.slow
def test_the_gaussian_fit_of_many_outputs_shares_their_anisotropy():
    Y = np.column_stack([surface(k, [0.8, 0.2])(X[:60]) for k in range(9)])
    arguments = {"noise": "normal", "nugget_noise": "normal", "dependence": "diagonal", "nu": 1}
    model = st.TypeGFieldRegressor(**QUICK | arguments).fit(X[:60], Y)
    assert model.gaussian_.anisotropy_ratio_ == model.anisotropy_ratio_ > 2


def test_refusing_two_parts_leaves_the_other_choices_open():
    refusing = st.TypeGFieldRegressor(**QUICK | {"long_range": False, "anisotropy": False})
    assert refusing.fit(X, np.exp(y)).warp_.bends


def test_a_plain_model_has_only_what_its_arguments_name():
    stretched, skewed = X * [1, 5], np.exp(y)
    plain = st.TypeGFieldRegressor(**QUICK | {"specification": "plain"}).fit(stretched, skewed)
    assert not (plain.warp_.bends or plain.anisotropy_ or plain.long_range_ or plain.local_scale_)
    assert plain.nu_ == 1 and not plain.gaussian_.anisotropy_
    plain.set_params(warp="auto", anisotropy=True, fixed={"long_kappa": 0.5}).fit(stretched, skewed)
    assert plain.warp_.bends and plain.anisotropy_ and plain.long_range_


def test_a_plain_model_in_time_has_only_the_parts_that_are_held():
    rows, values = network(12, range(8))
    model = st.MaternSPDERegressor(time=2, specification="plain").fit(rows, values)
    assert model.site_std_ == model.lasting_sigma_ == model.local_std_ == model.shared_std_ == 0
    model.set_params(fixed={"site_std": 0.4}).fit(rows, values)
    assert (model.site_std_, model.lasting_sigma_) == (pytest.approx(0.4), 0)


def test_the_classifier_can_be_plain_too():
    model = st.MaternSPDEClassifier(specification="plain", mesh=150).fit(
        X * [1, 5], y > np.median(y)
    )
    assert "left out (anisotropy): the specification is plain" in model.summary()
