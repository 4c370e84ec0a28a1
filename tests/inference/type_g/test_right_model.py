"""A default fit tells type G noise from a warp and a local scale, and finds any rotation."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import PLAIN
from scipy.spatial import KDTree

from sklearn_typeg import Mesh, TypeGFieldRegressor
from sklearn_typeg._inference.observations import observe
from sklearn_typeg._inference.posterior import Posterior
from sklearn_typeg._inference.score import Score, Tangents
from sklearn_typeg._inference.type_g.stand_ins import StandIns
from sklearn_typeg._model.field import Field
from sklearn_typeg.datasets import make_field


@pytest.mark.filterwarnings("ignore:.*(too coarse|error of measurement)")
@pytest.mark.parametrize("nugget", ["independent", "correlated"])
def test_the_slopes_towards_the_stand_ins_are_finite_differences(nugget):
    X, y = make_field(60, n_outputs=2, noise="nig", mu=2, rho=0.8, random_state=0)
    # The nugget's factor is interpolated from the nodes, so the slopes are exact at nodes alone.
    mesh = Mesh.from_points(X, n_nodes=200)
    X = mesh.nodes[KDTree(mesh.nodes).query(X)[1]]
    model = TypeGFieldRegressor(local_scale=True, nugget=nugget, mesh=mesh, n_draws=1, **PLAIN)
    model.set_params(random_state=0).fit(X, y * X[:, :1], np.full(y.shape, 0.02))
    fitted, solution = model._fitted.sparse_field, model._fitted.solution
    specification, data = model._fitted.specification, solution.data
    operator = fitted.field.model.operator
    rng, scale = np.random.default_rng(0), specification.field.local_scale
    changes, logs = rng.normal(size=y.shape), rng.normal(size=scale.logs.shape)
    towards = replace(scale, logs=logs)
    level = np.log(towards.at(data.sites.points)).mean(axis=0)

    def posterior(t):
        built = specification.using(replace(scale, logs=scale.logs + t[2] * logs)).model(
            operator.elements
        )
        values, shrunk = solution.values, np.exp(-t[2] * level)
        values |= {name: shrunk * values[name] for name in ("sigma", "nugget_std")}
        moved = replace(data, y=data.y + t[:2] * changes)
        (seen,) = observe(moved, built.operator, built.nugget.correlated)
        return Posterior(Field(built, values), seen, fitted.draws[0].row(0))

    def value(t):
        return (own := posterior(t)).log_likelihood(own.mean(fitted.beta))

    at = posterior(np.zeros(3))
    score = Score(at, at.mean(fitted.beta), Tangents(at.field, solution.space.probe(solution.x)))
    found = StandIns.of(changes, towards.at, operator, data).slopes(at, score, score.slopes())
    expected = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit takes row")  # One draw may put a peak in the nugget.
@pytest.mark.parametrize("noise", ["nig", "gal"])
def test_skewed_noise_is_not_taken_for_a_warp(noise):
    """Over the first few seeds, the defaults estimate what a fit of the true model does."""
    ratios = []
    for seed in range(4):
        X, y = make_field(800, noise=noise, eta=30, mu=5, random_state=seed)
        default, plain = (
            TypeGFieldRegressor(noise=noise, n_draws=1, random_state=0, **given).fit(X, y)
            for given in ({}, PLAIN)
        )
        assert not (default.warp_.bends or default.local_scale_)
        assert "A second test, under type G noise" in default.summary(standard_errors=False)
        ratios.append([default.eta_ / plain.eta_, default.mu_ / plain.mu_])
    assert_allclose(np.log(ratios).mean(axis=0), 0, atol=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit takes row")
@pytest.mark.parametrize("noise", ["normal", "nig"])
def test_a_true_warp_stays(noise):
    X, y = make_field(300, noise=noise, eta=20, random_state=2)
    assert TypeGFieldRegressor(random_state=0).fit(X, np.exp(y / y.std())).warp_.bends


@pytest.mark.parametrize(
    ("noise", "dimension", "truth"),
    [
        ("gal", 1, lambda X: np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 0])),
        pytest.param("gal", 2, lambda X: X @ [1, 2], marks=pytest.mark.slow),
        pytest.param("nig", 2, lambda X: X @ [1, 2], marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_smooth_exact_data_are_interpolated(noise, dimension, truth):
    X = np.random.default_rng(1).random((200, dimension))
    model = TypeGFieldRegressor(noise=noise, random_state=0).fit(X[:100], truth(X[:100]))
    assert np.median(np.abs(model.predict(X[100:]) - truth(X[100:]))) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("theta", [-1.2, 1.4])
def test_a_rotation_far_from_zero_is_found_up_to_half_a_turn(theta):
    laws = ["nig", "normal"]
    X, y = make_field(
        600, n_outputs=2, n_dimensions=1, kappa=60, noise=laws, theta=theta, rho=0.5, random_state=0
    )
    model = TypeGFieldRegressor(dependence="general", noise=laws, random_state=0, **PLAIN).fit(X, y)
    assert abs(np.sin(model.theta_[0] - theta)) < 0.15
