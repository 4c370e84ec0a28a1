"""Models that ask for something particular. seeded.npz has their results in the first release."""

from pathlib import Path

import numpy as np

import sklearn_typeg as st
from sklearn_typeg.datasets import load_pacific_northwest

PLAIN = {"long_range": False, "anisotropy": False}
ZERO_MEAN = {"fixed": {"intercept": 0}}
MODELS = {
    "plain": st.MaternSPDERegressor(nu=[1, 3], **PLAIN),
    "type_g": st.TypeGFieldRegressor(mesh=400, random_state=0, **PLAIN),
    "system": st.SPDESystemRegressor(mesh=400, noise_order=[1, 0], **ZERO_MEAN),
    "conditional": st.ConditionalMaternRegressor(nu=1, **ZERO_MEAN),
    "multivariate": st.MultivariateMaternRegressor(nu=1, **ZERO_MEAN),
    "trend": st.SeasonalTrendRegressor(),
    "windows": st.MovingWindowRegressor(st.MaternSPDERegressor(**PLAIN), window=9, min_samples=9),
}


def predictions(model):
    X, y = load_pacific_northwest(return_X_y=True)
    model.fit(X[10:], y[10:])
    if isinstance(model, st.SeasonalTrendRegressor):
        return model.predict(X[:10])
    return np.array(model.predict(X[:10], return_std=True))


if __name__ == "__main__":
    results = {name: predictions(model) for name, model in MODELS.items()}
    np.savez(Path(__file__).with_suffix(".npz"), **results)
