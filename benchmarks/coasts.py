"""Fields within a shore, beside the same without it.

Usage: python benchmarks/coasts.py [part ...], with the parts named at the end of this file.
"""

import time

import numpy as np
import pandas as pd
import shapely
from common import FOLDS, external, main, pooled, show

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor


def ramsay(x, y):
    along = np.where(
        x >= 0, np.sign(y) * (np.pi / 4 + x), -np.arctan(y / np.minimum(x, -1e-300)) / 2
    )
    return along + (np.where(x >= 0, np.abs(y), np.hypot(x, y)) - 0.5) ** 2


def scattered(shape, count, rng):
    points = rng.uniform(*np.reshape(shape.bounds, (2, 2)), (20 * count, 2))
    return points[shapely.contains_xy(shape, *points.T)][:count]


def horseshoe():
    """Twenty draws of 100 sites with noise 0.1."""
    if (frame := external("coasts/horseshoe_shore.csv")) is None:
        return
    shape, rows = shapely.Polygon(frame.to_numpy()), []
    new = scattered(shape, 2000, np.random.default_rng(99))
    models = {
        "plain": MaternSPDERegressor(),
        "domain": MaternSPDERegressor(domain=shape),
        "domain, type G": TypeGFieldRegressor(domain=shape, random_state=0),
    }
    for rng in map(np.random.default_rng, range(20)):
        X = scattered(shape, 100, rng)
        y = ramsay(*X.T) + rng.normal(0, 0.1, len(X))
        errors = {name: one.fit(X, y).predict(new) - ramsay(*new.T) for name, one in models.items()}
        rows.append({name: np.sqrt(np.mean(error**2)) for name, error in errors.items()})
    show("RMSE on the horseshoe", pd.DataFrame(rows).agg(["mean", "max"]))


def aral():
    frame, shore = external("coasts/aral.csv"), external("coasts/aral_shore.csv")
    if frame is None or shore is None:
        return
    X, y, table = frame[["lon", "lat"]].to_numpy(), frame["chl"].to_numpy(), {}
    for model in (MaternSPDERegressor(), TypeGFieldRegressor(random_state=0)):
        for name, domain in {"plain": None, "domain": [shore.to_numpy()]}.items():
            model.set_params(geometry="lonlat", domain=domain)
            table[f"{type(model).__name__}, {name}"] = pooled(model, X, y, FOLDS.split(X))
    show("Chlorophyll in the Aral Sea", table)


def archipelago():
    if (frame := external("coasts/archipelago_shore.csv")) is None:
        return
    rings = [ring[["x", "y"]].to_numpy() for _, ring in frame.groupby("ring")]
    X, table = scattered(shapely.Polygon(rings[0], rings[1:]), 500, np.random.default_rng(0)), {}
    y = np.sin(X[:, 0] / 2) * np.cos(X[:, 1] / 2) + np.random.default_rng(1).normal(0, 0.2, len(X))
    for name, domain in {"plain": None, "domain": rings}.items():
        start, model = time.perf_counter(), MaternSPDERegressor(domain=domain).fit(X, y)
        table[name] = {"seconds": time.perf_counter() - start, "nodes": model.mesh_.n_nodes}
    show("A whole fit to 500 sites among the islands", table)


if __name__ == "__main__":
    main(horseshoe, aral, archipelago)
