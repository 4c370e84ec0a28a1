import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import PAPER, PLAIN, line_mesh
from scipy import integrate, stats

import sklearn_typeg as st
from sklearn_typeg import diagnostics, plotting
from sklearn_typeg.datasets import load_pacific_northwest, make_field


@pytest.mark.filterwarnings("ignore:.*identified")
@pytest.mark.parametrize(
    ("construction", "noise"),
    [("G4", "nig"), ("G3", "nig"), ("G2", "nig"), ("G4", ["gal", "normal"])],
)
@pytest.mark.slow
def test_densities_match_simulation(construction, noise):
    fixed = {
        "kappa": [1, 1.5],
        "sigma": [1, 2],
        "rho": 0.6,
        "theta": 0.7,
        "mu": [0.6, -0.4],
        "eta": 1.5,
        "nugget_std": 1,
        "intercept": 0,
    }
    model = st.TypeGFieldRegressor(
        mesh=line_mesh(np.linspace(-9, 9, 181)),
        construction=construction,
        noise=noise,
        dependence="general",
        fixed=fixed,
        n_draws=1,
        **PAPER,
    ).fit([[0], [1]], [[0, 1], [1, 0]])
    draws = model.simulate([[0]], 8000, random_state=0, include_noise=False)[0]
    u = np.array([[0.8, 0], [0.5, -0.4], [0.3, 0.4]])
    assert_allclose(
        diagnostics.characteristic_function(model, u),
        np.exp(1j * u @ draws).mean(axis=1),
        atol=0.025,
    )
    assert_allclose(np.cov(draws), model.covariance([0])[0], atol=0.35)

    x = np.linspace(-20, 20, 801)
    cdf = integrate.cumulative_trapezoid(
        diagnostics.marginal_density(model, x, output=1), x, initial=0
    )
    assert stats.kstest(np.interp(draws[1], x, cdf), "uniform").pvalue > 1e-3
    first, second = np.arange(-1.9, 2, 0.2), np.arange(-3.8, 4, 0.4)
    cells = 0.08 * diagnostics.joint_density(model, first, second).reshape(4, 5, 4, 5).sum(
        axis=(1, 3)
    )
    assert_allclose(cells, np.histogram2d(*draws, 4, [(-2, 2), (-4, 4)])[0] / 8000, atol=0.013)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_gaussian_fields_density_is_normal(dimension):
    X, y = make_field(30, n_dimensions=dimension, random_state=0)
    fixed = {"kappa": 3, "sigma": 3, "long_sigma": 4, "long_kappa": 1, "nugget_std": 1}
    model = st.MaternSPDERegressor(coords=range(dimension), fixed=fixed, anisotropy=False).fit(X, y)
    assert_allclose(
        diagnostics.marginal_density(model, [0, 4, 9]),
        stats.norm.pdf([0, 4, 9], scale=5),
        rtol=1e-5,
    )


@pytest.mark.slow
def test_pit_qq_and_residual_nugget_of_a_correct_model():
    X, y = make_field(900, kappa=20, nugget_std=0.4, random_state=0)
    model = st.MaternSPDERegressor(**PLAIN).fit(X[:600], y[:600])
    for values in (diagnostics.pit_values(model), diagnostics.pit_values(model, X[600:], y[600:])):
        assert stats.kstest(values, "uniform").pvalue > 0.01
    qq = diagnostics.qq_envelope(model, random_state=0)
    assert np.mean((qq.lower < 0) & (qq.upper > 0)) > 0.9
    start = st.MaternSPDERegressor(fixed={"nugget_std": 0.7, "kappa": 20, "sigma": 1}, **PLAIN)
    assert_allclose(diagnostics.residual_nugget(start, X, y), 0.4, rtol=0.1)
    with pytest.raises(ValueError, match="needs a regressor with one field"):
        diagnostics.residual_nugget(st.MovingWindowRegressor(start), X, y)


def test_pit_and_qq_expose_a_wrong_model():
    X, y = make_field(600, kappa=25, random_state=0)
    model = st.MaternSPDERegressor(**PLAIN).fit(X, np.exp(1.2 * y))
    qq = diagnostics.qq_envelope(model, random_state=0)
    assert qq.upper[0, 0] < 0
    assert qq.upper[-1, 0] < 0
    assert stats.kstest(diagnostics.pit_values(model), "uniform").pvalue < 1e-6


@pytest.mark.slow
def test_plots_draw_labelled_axes():
    X, y = load_pacific_northwest(return_X_y=True, as_frame=True)
    field = st.TypeGFieldRegressor(geometry="lonlat", n_draws=5, random_state=0).fit(X, y.pressure)
    windows = st.MovingWindowRegressor(st.MaternSPDERegressor(), window=8, min_samples=20).fit(X, y)
    line, values = make_field(50, n_dimensions=1, random_state=0)
    for draw in (
        lambda ax: plotting.plot_mesh(field.mesh_, X, ax=ax),
        lambda ax: plotting.plot_mean(windows, X, output=1, resolution=10, ax=ax),
        lambda ax: plotting.plot_std(field, X, resolution=10, ax=ax),
        lambda ax: plotting.plot_std(st.MaternSPDERegressor().fit(line, values), line, ax=ax),
        lambda ax: plotting.plot_covariance(field.gaussian_, ax=ax),
        lambda ax: plotting.plot_trace(field, "kappa", ax=ax),
        lambda ax: plotting.plot_pit(windows, ax=ax),
        lambda ax: plotting.plot_qq(windows, random_state=0, ax=ax),
        lambda ax: plotting.plot_windows(windows, "range_0", log=True, ax=ax),
    ):
        figure, ax = plt.subplots()
        assert draw(ax) is ax
        assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
        figure.canvas.draw()
        plt.close(figure)


def test_the_map_shows_the_predictions():
    X, y = make_field(60, kappa=4, random_state=0)
    model = st.MaternSPDERegressor().fit(X, y)
    ax = plotting.plot_mean(model, X, resolution=5)
    assert_allclose(
        ax.collections[0].get_array()[0, -1], model.predict([[X[:, 0].max(), X[:, 1].min()]])
    )
    plt.close(ax.figure)
