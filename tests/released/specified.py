"""Fully specified models with the second release's arguments. Run on it, this wrote the npz."""

from pathlib import Path

import numpy as np

import sklearn_typeg as st
from sklearn_typeg.datasets import load_meuse

PLAIN = {"long_range": False, "anisotropy": False}
HELD = {"range": 900, "sigma": 300}
LAND = [[(178_000, 329_000), (182_000, 329_000), (182_000, 334_000), (180_400, 334_000)]]
LAND[0] += [(178_000, 330_500)]
MODELS = {
    "held": st.MaternSPDERegressor(fixed=HELD),
    "held, with parts": st.MaternSPDERegressor(fixed=HELD, long_range=True, anisotropy=True),
    "nugget": st.MaternSPDERegressor(fixed={"nugget_std": 50}, nu="auto", **PLAIN),
    "rough": st.MaternSPDERegressor(nu=0.6, **PLAIN),
    "warped": st.MaternSPDERegressor(warp="auto", local_scale=True, **PLAIN),
    "domain": st.MaternSPDERegressor(domain=LAND, **PLAIN),
    "time": st.MaternSPDERegressor(time=2, **PLAIN),
    "dense": st.MultivariateMaternRegressor(nu=1, fixed=HELD),
}


def predictions(model):
    """The third column is a covariate, or the time."""
    meuse = load_meuse(as_frame=True).frame
    X, y = meuse[["x", "y"]].assign(step=np.arange(155) % 3).to_numpy(float), meuse["zinc"].values
    return np.array(model.fit(X[10:], y[10:]).predict(X[:10], return_std=True))


if __name__ == "__main__":
    results = {name: predictions(model) for name, model in MODELS.items()}
    np.savez(Path(__file__).with_suffix(".npz"), **results)
