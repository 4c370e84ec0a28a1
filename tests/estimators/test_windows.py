import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import PLAIN
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LinearRegression

from sklearn_typeg import MaternSPDERegressor, MovingWindowRegressor, SeasonalTrendRegressor
from sklearn_typeg._windows.task import Task
from sklearn_typeg.datasets import make_field
from sklearn_typeg.metrics import crps_scorer

X, Y = make_field(1200, n_outputs=2, kappa=15, nugget_std=0.2, random_state=0)
y = Y[:, 0] * np.exp(4 * X[:, 0])  # Fifty times as variable in the east as in the west.
TRAIN, TEST = slice(900), slice(900, None)


@pytest.fixture
def model():
    return MovingWindowRegressor(
        MaternSPDERegressor(**PLAIN), window=0.34, margin=0.08, min_samples=30
    )


@pytest.fixture
def runs(monkeypatch):
    """The tasks that have been run."""
    seen, run = [], Task.run
    monkeypatch.setattr(Task, "run", lambda task: seen.append(task) or run(task))
    return seen


@pytest.mark.slow
def test_windows_beat_one_field_and_blend_without_steps(model, runs):
    model.fit(X[TRAIN], y[TRAIN])
    stationary = model.estimator.fit(X[TRAIN], y[TRAIN])
    assert crps_scorer(model, X[TEST], y[TEST]) > crps_scorer(stationary, X[TEST], y[TEST])
    table = pd.DataFrame(model.windows_)
    assert (table.status == "fitted").sum() == 9
    assert np.corrcoef(table.centre_0, np.log(table.sigma))[0, 1] > 0.9
    assert sorted(len(task.y) for task in runs) == sorted(table.n_samples)
    assert table.n_samples.max() < 300

    for edge in table.upper_0[0] + np.array([0, 0.085, -0.085]):
        mean, std = model.predict([[edge - 1e-5, 0.4], [edge + 1e-5, 0.4]], return_std=True)
        assert_allclose([mean[0], std[0]], [mean[1], std[1]], atol=0.01)
    distribution = model.predict_distribution(X[TEST])
    assert_allclose([distribution.mean(), distribution.std()], model.predict(X[TEST], True))


def test_one_window_is_the_estimator_itself(model):
    model.set_params(window=5).fit(X[:150], Y[:150], np.full((150, 2), 0.1))
    single = clone(model.estimator).fit(X[:150], Y[:150], np.full((150, 2), 0.1))
    assert_allclose(model.predict(X[TEST], True), single.predict(X[TEST], True))
    for by in ("site", "value"):
        assert_allclose(
            model.loo_distribution(by).crps(Y[:150]), single.loo_distribution(by).crps(Y[:150])
        )


def test_leave_one_out_uses_each_rows_own_box(model):
    left, table = model.fit(X, y).loo_distribution(), model.windows_
    distance = np.abs(X - [table["centre_0"][4], table["centre_1"][4]]).max(axis=1)
    own = model.estimators_[4].loo_distribution().mean()
    assert_allclose(left.mean()[distance < 0.17], own[distance[distance <= 0.25] < 0.17])


def test_sparse_windows_are_skipped_and_fall_back_with_a_warning(model):
    keep = (X[:, 0] < 0.55) | (np.arange(len(X)) % 20 == 0)
    model.fit(X[keep], y[keep])
    assert "skipped" in model.windows_["status"]
    with pytest.warns(UserWarning, match="66.7% of the points") as caught:
        mean, std = model.predict([[0.2, 0.5], [0.95, 0.5], [50, 50]], return_std=True)
    assert len(caught) == 1
    assert np.isfinite([mean, std]).all()
    assert_allclose([mean[2], std[2]], [y[keep].mean(), y[keep].std()], rtol=0.01)
    with pytest.warns(UserWarning, match="fall back"):
        left_out = model.loo_distribution()
    assert left_out.crps(y[keep]).mean() < np.abs(y[keep] - y[keep].mean()).mean()


def test_one_failing_window_is_reported_and_the_rest_kept(model):
    west = X[:, 0] < 0.5
    sites, values = np.vstack([X[west], np.tile([1.5, 0.5], (40, 1))]), np.r_[y[west], y[:40]]
    with pytest.warns(FitFailedWarning, match="one site"):
        model.set_params(margin=0).fit(sites, values)
    assert (model.windows_["status"] == "failed").sum() == 1
    assert model.score(X[west], y[west]) > 0.8


@pytest.mark.parametrize(
    "trend", [SeasonalTrendRegressor(time="date", n_harmonics=1), LinearRegression()]
)
@pytest.mark.slow
def test_local_trends_across_the_date_line(model, trend):
    days = np.random.default_rng(0).uniform(0, 700, len(X))
    frame = pd.DataFrame(
        {
            "year": np.arange(len(X)) % 2,
            "lon": (350 + 20 * X[:, 0]) % 360 - 180,
            "lat": 20 * X[:, 1],
        }
    )
    values = Y[:, 0] + 40 * X[:, 0]
    if isinstance(trend, SeasonalTrendRegressor):
        frame["date"] = pd.Timestamp("2016", tz="UTC") + pd.to_timedelta(days, "D")
        values = values + 10 * np.sin(2 * np.pi * days / 365.25)
    model.set_params(
        trend=trend, geometry="lonlat", window=1200, margin=500, estimator__replicate="year"
    )
    assert model.fit(frame[TRAIN], values[TRAIN]).score(frame[TEST], values[TEST]) > 0.995


@pytest.mark.slow
def test_checkpoints_resume_and_are_never_mistaken(model, runs, tmp_path, monkeypatch):
    expected, run = model.fit(X[TRAIN], y[TRAIN]).predict(X[TEST]), Task.run

    def interrupted(task):
        if len(runs) == 4:
            raise KeyboardInterrupt
        return run(task)

    def count(X, y):
        runs.clear()
        model.fit(X, y)
        return len(runs)

    model.set_params(checkpoint_dir=tmp_path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Task, "run", interrupted)
        count(X[TRAIN], y[TRAIN])
    assert count(X[TRAIN], y[TRAIN]) == 5
    assert_array_equal(model.predict(X[TEST]), expected)

    first, second, third, *_ = sorted(tmp_path.iterdir())
    first.write_bytes(first.read_bytes()[:-100])
    second.write_bytes(third.read_bytes())
    assert count(X[TRAIN], y[TRAIN]) == 2
    assert_array_equal(model.predict(X[TEST]), expected)
    assert count(X[TRAIN], y[TRAIN] + 1) == 9
    model.set_params(estimator__tol=0.01)
    assert count(X[TRAIN], y[TRAIN]) == 9


def seasonal(X):
    phase = 2 * np.pi * X[:, 2] / 365.25
    return (
        3 + X[:, 0] - 2 * X[:, 0] * X[:, 1] + X[:, 1] ** 2 + 2 * np.sin(phase) + np.cos(2 * phase)
    )


def test_seasonal_trend_is_exact_for_days_and_for_dates():
    rows = np.random.default_rng(0).random((300, 3)) * [5, 5, 1000]
    dates = pd.DataFrame(rows[:, :2], columns=["e", "n"]).assign(
        t=pd.Timestamp("2020") + pd.to_timedelta(rows[:, 2], "D")
    )
    both = np.column_stack([seasonal(rows), -seasonal(rows)])
    for table in (rows, dates):
        gaps = np.where(np.arange(600).reshape(300, 2) % 7 == 0, np.nan, both)
        model = SeasonalTrendRegressor(n_harmonics=2).fit(table[:200], gaps[:200])
        assert_allclose(model.predict(table[200:]), both[200:], atol=1e-6)
    assert_allclose(
        SeasonalTrendRegressor(n_harmonics=2).fit(rows, both[:, 0]).coef_[2:],
        [0, -2, 1, 2, 0, 0, 1],
        atol=1e-9,
    )


@pytest.mark.parametrize("span", [0, 30, 90])
def test_seasonal_trend_stays_bounded_with_part_of_a_year(span):
    rng = np.random.default_rng(0)
    rows = rng.random((200, 3)) * [1, 1, span]
    model = SeasonalTrendRegressor().fit(rows, seasonal(rows) + 0.2 * rng.normal(size=200))
    assert_allclose(model.predict(rows), seasonal(rows), atol=0.2)
    assert np.abs(model.predict(rng.random((500, 3)) * [1, 1, 365]) - 4).max() < 6


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_windows_of_counts_blend_their_laws(family):
    """Where two windows meet, and beyond all of them, the law is still one of whole numbers."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random((240, 2)) * [2, 1], rng.integers(5, 20, 240)])
    counts = rng.binomial(X[:, 2].astype(int), 0.3 + 0.2 * np.sin(3 * X[:, 0]))
    base = MaternSPDERegressor(family=family, exposure=2, specification="plain")
    model = MovingWindowRegressor(base, window=1).fit(X, counts)
    new = np.column_stack([[0.3, 0.95, 1.05, 9], np.full(4, 0.5), np.full(4, 10)])
    with pytest.warns(UserWarning, match="outside every"):
        law, (mean, std) = model.predict_distribution(new), model.predict(new, return_std=True)
    k = np.arange(200)[:, None]
    mass = np.exp([law.logpdf(one) for one in k[:, 0]])
    assert_allclose(mass.sum(axis=0), 1, atol=1e-4)
    assert_allclose(
        [(k * mass).sum(axis=0), ((k - mean) ** 2 * mass).sum(axis=0)], [mean, std**2], 0.01
    )
    assert_allclose(law.crps(3), ((mass.cumsum(axis=0) - (k >= 3)) ** 2).sum(axis=0), 0.01)
    assert_allclose(mean[:3], 3 + 2 * np.sin(3 * new[:3, 0]), rtol=0.2)
    assert abs(model.loo_distribution().mean().sum() / counts.sum() - 1) < 0.03
