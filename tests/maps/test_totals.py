"""Totals and other statistics from joint draws, weighted averages, and maps of exceedance."""

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
import xarray as xr
from fields import surface
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_typeg as st
from sklearn_typeg._maps import aggregates, totals
from sklearn_typeg.maps import aggregate, block_average, predict_grid

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((150, 2)), columns=["x", "y"])
Y = 5 + surface(0, [0.25, 0.25])(X.to_numpy()) + RNG.normal(0, 0.4, 150)
AXIS = np.linspace(0.025, 0.975, 20)
CELLS = pd.DataFrame({"x": np.tile(AXIS, 20), "y": AXIS.repeat(20), "area": RNG.uniform(1, 3, 400)})
CELLS["side"] = np.where(CELLS["x"] < 0.4, "west", "east")
SIDES = np.array([CELLS["side"] == side for side in ("east", "west")]) * CELLS["area"].to_numpy()


@pytest.fixture(scope="module")
def model():
    return st.MaternSPDERegressor().fit(X, Y)


def by_side(model, cells=CELLS, **arguments):
    return aggregate(
        model, cells, **{"weights": "area", "by": "side", "random_state": 0} | arguments
    )


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_totals_have_the_law_of_the_predictive_covariance(model, statistic):
    mean, covariance = model.predict(CELLS[["x", "y"]], return_cov=True, include_noise=False)
    weights = SIDES / (SIDES.sum(axis=1, keepdims=True) if statistic == "mean" else 1)
    found, expected = (
        by_side(model, statistic=statistic, n_draws=4000),
        weights @ covariance @ weights.T,
    )
    std = np.sqrt(expected.diagonal())
    assert found.labels.tolist() == ["east", "west"] and found.draws.shape == (2, 4000)
    assert_allclose(found.mean() / std, weights @ mean / std, atol=0.06)
    assert_allclose(
        np.cov(found.draws) / np.outer(std, std), expected / np.outer(std, std), atol=0.08
    )
    assert_allclose(np.diff(found.interval(0.9), axis=0)[0], 3.29 * std, rtol=0.05)
    assert list(found.to_frame()) == ["side", "mean", "std", "lower", "upper"]


def test_a_function_gets_each_group_s_draws_rows_and_weights(model, monkeypatch):
    def centre(draws, rows, weights):
        return (weights * rows["x"].to_numpy()) @ draws / (weights @ draws)

    monkeypatch.setattr(totals, "_NUMBERS", 100_000)
    moments = by_side(model, weights=CELLS["area"] * CELLS["x"]).draws
    assert_allclose(by_side(model, statistic=centre).draws, moments / by_side(model).draws)
    with pytest.raises(ValueError, match="a value for each draw"):
        by_side(model, statistic=lambda draws, *_: draws.sum())


def test_any_table_and_any_spelling_of_the_groups_give_the_same(model):
    expected, untidy = (
        by_side(model).draws,
        CELLS["side"].where(CELLS.index % 2 == 0, CELLS["side"] + " "),
    )
    assert_allclose(by_side(model, pl.from_dict(CELLS.to_dict("list"))).draws, expected)
    assert_allclose(
        by_side(model, CELLS.iloc[:, ::-1], weights=list(CELLS["area"]), by=untidy).draws, expected
    )
    plain = st.MaternSPDERegressor().fit(X.to_numpy(), Y)
    assert_allclose(
        by_side(plain, CELLS.assign(side=CELLS["x"] < 0.4).to_numpy(float), weights=2, by=3).draws,
        expected,
    )
    points = st.MaternSPDERegressor().fit(
        gpd.GeoDataFrame(geometry=gpd.points_from_xy(*X.T.values), crs=3857), Y
    )
    cells = gpd.GeoDataFrame(CELLS, geometry=gpd.points_from_xy(CELLS["x"], CELLS["y"]), crs=3857)
    assert_allclose(by_side(points, cells).draws, expected)
    quarters = by_side(model, CELLS.assign(north=CELLS["y"] > 0.5), by=["side", "north"])
    assert quarters.labels[1] == ("east", True) and list(quarters.to_frame())[:2] == [
        "side",
        "north",
    ]
    assert_allclose(quarters.draws.reshape(2, 2, -1).sum(axis=1), expected)


def test_a_sample_of_very_many_rows_keeps_the_totals(model, monkeypatch):
    whole = by_side(model)
    for module in (totals, aggregates):
        monkeypatch.setattr(module, "MOST_ROWS", 3000)
    many = pd.concat([CELLS] * 50).assign(area=lambda cells: cells["area"] / 50)
    found = by_side(model, many)
    assert_allclose(found.mean(), whole.mean(), atol=0.3 * whole.std().min())
    assert_allclose(found.std(), whole.std(), rtol=0.1)
    with pytest.warns(UserWarning, match="independent runs"):
        assert len(aggregate(model, many, by=np.arange(len(many)) // 100, n_draws=5).draws) == 200


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"weights": "Area"}, "names the column 'Area'"),
        ({"weights": 4}, "4.0"),
        ({"weights": np.ones(3)}, "each of the 400"),
        ({"weights": CELLS["area"].mask(CELLS.index == 7)}, "no finite value in row 7"),
        ({"weights": -1.0, "statistic": "mean"}, "negative"),
        ({"by": CELLS["side"].mask(CELLS.index == 3)}, "no value in row 3"),
        ({"statistic": "total"}, "statistic"),
        ({"cells": CELLS.drop(columns="x")}, r"needs the columns \['x'\]"),
    ],
)
def test_mistakes_are_named(model, arguments, words):
    with pytest.raises(ValueError, match=words):
        by_side(model, **arguments)


@pytest.mark.slow
def test_a_classifier_gives_each_class_s_area():
    classes = np.array(["bog", "fen", "wood"])[np.digitize(Y, [4.5, 5.5])]
    model = st.MaternSPDEClassifier().fit(X, classes)
    found = by_side(model)
    assert_allclose(found.mean(), SIDES @ model.predict_proba(CELLS[["x", "y"]]), rtol=0.02)
    assert_array_equal(found.to_frame()["output"], np.tile(model.classes_, 2))
    model.fit(X, Y > 5)
    assert_allclose(
        by_side(model).mean(), SIDES @ model.predict_proba(CELLS[["x", "y"]])[:, 1], rtol=0.02
    )


def test_pipelines_and_regression_kriging_are_aggregated_but_windows_are_not():
    field = st.MaternSPDERegressor()
    forest = RandomForestRegressor(10, random_state=0)
    for model in (make_pipeline(StandardScaler(), field), st.RegressionKriging(forest, field)):
        assert_allclose(
            by_side(model.fit(X, Y)).mean(), SIDES @ model.predict(CELLS[["x", "y"]]), rtol=0.005
        )
    with pytest.raises(ValueError, match="no joint distribution"):
        by_side(st.MovingWindowRegressor(field, window=2).fit(X, Y))


def test_a_block_average_follows_a_population(model):
    people = xr.Dataset(
        {"people": (("y", "x"), np.exp(6 * CELLS["x"].to_numpy()).reshape(20, 20))},
        {"x": AXIS, "y": AXIS},
    )
    found, box = (
        block_average(model, shapely.box(0, 0, 1, 1), people, weights="people"),
        shapely.box(0, 0, 1, 1),
    )
    expected = aggregate(
        model,
        CELLS,
        weights=people["people"].values.ravel(),
        statistic="mean",
        n_draws=4000,
        random_state=0,
    )
    assert_allclose(found.mean(), expected.mean(), atol=0.15 * expected.std()[0])
    assert_allclose(found.std(), expected.std(), rtol=0.08)
    with pytest.raises(ValueError, match="all zero"):
        block_average(model, box, 0 * people, weights="people")
    with pytest.raises(ValueError, match="layers"):
        block_average(model, box, people, weights="People")


def test_a_map_of_exceedance_is_the_predictive_tail(model):
    grid = predict_grid(model, spacing=0.1, thresholds=[5, 5.5])
    assert_allclose(
        grid["exceedance_5.5"], stats.norm.sf(5.5, grid["mean"], grid["std"]), atol=1e-9
    )
    assert list(grid) == ["mean", "std", "exceedance_5", "exceedance_5.5"]


def test_labels_keep_their_type_and_a_column_of_their_own(model):
    cells = CELLS.assign(mean=CELLS["side"], day=np.datetime64("2020-01-01", "ns"))
    found = by_side(model, cells, by=["mean", "day", "day"], n_draws=10)
    assert found.labels[0][:2] == ("east", np.datetime64("2020-01-01"))
    assert list(found.to_frame())[:4] == ["group 0", "day", "group 2", "mean"]
    two = by_side(model, CELLS.iloc[[0, 19]], by=["side", "y"], n_draws=10)
    assert [label[0] for label in two.labels] == ["east", "west"]


def test_a_series_in_another_order_than_the_rows_is_refused(model):
    with pytest.raises(ValueError, match="index of X in another order"):
        by_side(model, weights=CELLS["area"].sort_values())


def test_a_sampled_group_without_any_weight_has_a_total_of_zero(model, monkeypatch):
    monkeypatch.setattr(totals, "MOST_ROWS", 100)
    monkeypatch.setattr(totals, "_FEWEST_KEPT", 50)
    found = by_side(model, weights=SIDES[1], n_draws=50)
    assert not found.draws[0].any()
    assert found.mean()[1] == pytest.approx(SIDES[1] @ model.predict(CELLS[["x", "y"]]), rel=0.05)
