"""Write the present format's files of models in time, in a domain, and with a CRS. Run it once."""

import pickle
from pathlib import Path

import geopandas as gpd
import numpy as np

import sklearn_typeg as st
from sklearn_typeg._storage import FORMAT

BAY = [[(0, 0), (0.45, 0), (0.5, 0.6), (0.55, 0), (1, 0), (1, 1), (0, 1)]]


def frame(rows):
    days = np.datetime64("2020-01-01") + rows[:, 2].astype("timedelta64[D]")
    return gpd.GeoDataFrame({"day": days}, geometry=gpd.points_from_xy(*rows[:, :2].T), crs=4326)


if __name__ == "__main__":
    folder, rng = Path(__file__).parent / f"format{FORMAT}" / "settings", np.random.default_rng(0)
    folder.mkdir()
    sites = rng.random((30, 2))
    sites = sites[np.abs(sites[:, 0] - 0.5) > 0.05]
    X = np.array([[*site, day] for day in (0, 1, 2, 5) for site in sites])
    y = np.exp(np.sin(4 * X[:, 0] + X[:, 2] / 3) + rng.normal(0, 0.1, len(X)))
    new = np.array([[*sites[0], 3], [0.2, 0.8, 1], [0.7, 0.1, 9]])
    both = {
        "time": "day",
        "domain": BAY,
        "mesh": 100,
        "fixed": {"lasting_sigma": 0.3, "site_std": 0.1},
    }
    trend = st.SeasonalTrendRegressor()
    models = {
        "gaussian": st.MaternSPDERegressor(**both),
        "type_g": st.TypeGFieldRegressor(n_draws=4, local_scale=True, random_state=0, **both),
        "kriging": st.RegressionKriging(trend, st.MaternSPDERegressor(warp="auto", **both), cv=2),
        "windows": st.MovingWindowRegressor(st.MaternSPDERegressor(**both)),
    }
    expected = {"X": new}
    for name, model in models.items():
        expected[name] = np.array(model.fit(frame(X), y).predict(frame(new), return_std=True))
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
    np.savez(folder / "expected.npz", **expected)
