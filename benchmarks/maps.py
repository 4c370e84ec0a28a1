"""Regression kriging against its parts and GPBoost, and the cost of maps.

Usage: python benchmarks/maps.py [part ...], with the parts named at the end of this file.
"""

import time

import numpy as np
import shapely
from accuracy import remembered
from common import (
    evaluate,
    external,
    isolated,
    main,
    peak_gigabytes,
    reset_peak,
    show,
    splits_of,
    summarise,
)
from sklearn.base import BaseEstimator
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import train_test_split

from sklearn_typeg import MaternSPDERegressor, RegressionKriging, TypeGFieldRegressor
from sklearn_typeg.datasets import make_field
from sklearn_typeg.maps import block_average, predict_grid

FIELDS = {"MaternSPDE": MaternSPDERegressor(), "TypeG": TypeGFieldRegressor(random_state=0)}


class BoostedGPBoost(BaseEstimator):
    """GPBoost's trees with its Vecchia field. A fifth of the training rows choose the rounds."""

    def fit(self, X, y):
        import gpboost

        def field(sites):
            return gpboost.GPModel(
                gp_coords=sites, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
            )

        options = {"learning_rate": 0.01, "num_leaves": 31, "verbose": -1}
        self.centre_, self.unit_ = y.mean(), y.std()
        y = (y - self.centre_) / self.unit_
        inner, check, inner_y, check_y = train_test_split(X, y, test_size=0.2, random_state=0)
        trial, data = field(inner[:, :2]), gpboost.Dataset(inner, inner_y)
        trial.set_prediction_data(gp_coords_pred=check[:, :2])
        rounds = gpboost.train(
            options,
            data,
            gp_model=trial,
            num_boost_round=1000,
            valid_sets=gpboost.Dataset(check, check_y, reference=data),
            early_stopping_rounds=10,
            verbose_eval=False,
        ).best_iteration
        print(f"GPBoost takes {rounds} rounds.", flush=True)
        self.booster_ = gpboost.train(
            options, gpboost.Dataset(X, y), gp_model=field(X[:, :2]), num_boost_round=rounds
        )
        return self

    def predict(self, X, return_std=True):
        out = self.booster_.predict(data=X, gp_coords_pred=X[:, :2], predict_var=True)
        mean, std = out["response_mean"], np.sqrt(out["response_var"])
        return self.centre_ + self.unit_ * mean, self.unit_ * std


def houses():
    if (frame := external("large/house_prices.csv.gz")) is None:
        return None
    ((train, test),) = splits_of(frame)
    X = frame.drop(columns=["price_usd", "split"]).to_numpy(float)
    y = frame["price_usd"].to_numpy(float)
    return X[train], y[train], X[test], y[test]


def kriging():
    """House prices with their covariates."""
    if (data := houses()) is None:
        return
    trees = HistGradientBoostingRegressor(random_state=0)
    models = FIELDS | {f"Trees and {k}": RegressionKriging(trees, x) for k, x in FIELDS.items()}
    warped = MaternSPDERegressor(warp="auto", local_scale="auto")
    models["Trees and Warped"] = RegressionKriging(trees, warped)
    table = {name: summarise([evaluate(model, *data)]) for name, model in models.items()}
    errors = trees.fit(*data[:2]).predict(data[2]) - data[3]
    table["Trees"] = {"RMSE": np.sqrt(np.mean(errors**2))}
    table["GPBoost with trees"] = summarise([remembered(evaluate)(BoostedGPBoost(), *data)])
    show("House prices", table)


def fitted(name, warped=False):
    X, y = make_field(2000, noise="nig", random_state=0)
    return FIELDS[name].fit(X, np.exp(y / y.std()) if warped else y)


def grid_cost(warped):
    model = fitted("TypeG", warped)
    predict_grid(model, spacing=0.1, quantiles=[0.5])
    before, start = reset_peak(), time.perf_counter()
    grid = predict_grid(model, spacing=1 / 2000, bounds=(0, 0, 1, 1), quantiles=[0.05, 0.95])
    extra = peak_gigabytes() - before - grid.nbytes / 1e9
    return {"seconds": time.perf_counter() - start, "GB beyond the model and the result": extra}


def grid():
    table = {name: isolated(grid_cost, name == "warped") for name in ("plain", "warped")}
    show("Four million cells with two quantiles, from type G", table)


def polygons():
    square = shapely.box(0, 0, 1, 1)
    seeds = shapely.multipoints(np.random.default_rng(0).random((1000, 2)))
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds)), square)
    table = {}
    for name, warped in (("MaternSPDE", False), ("TypeG", False), ("TypeG", True)):
        model, start = fitted(name, warped), time.perf_counter()
        block_average(model, cells)
        table[name + ", warped" * warped] = {"seconds": time.perf_counter() - start}
    show("A thousand Voronoi cells", table)


if __name__ == "__main__":
    main(kriging, grid, polygons)
