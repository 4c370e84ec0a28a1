"""Write the files of the present stored format. Run it once per format, and never replace them."""

import pickle
from pathlib import Path

import numpy as np

import sklearn_typeg as st
from sklearn_typeg._storage import FORMAT
from sklearn_typeg.datasets import make_field


def windows(folder):
    inner, trend = st.MaternSPDERegressor(mesh=60), st.SeasonalTrendRegressor(n_harmonics=0)
    return st.MovingWindowRegressor(
        inner, window=0.5, min_samples=9, trend=trend, checkpoint_dir=folder
    )


def predictions(model, X):
    if isinstance(model, st.SeasonalTrendRegressor):
        return model.predict(X)
    return np.array(model.predict(X, return_std=True))


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir()
    X, y = make_field(50, n_outputs=2, kappa=5, rho=1, random_state=1)
    X = np.column_stack([X, np.arange(50) % 3])
    everything = {"long_range": True, "anisotropy": True, "nugget": "correlated", "mesh": 150}
    models = [
        st.MaternSPDERegressor(geometry="lonlat", replicate=2, **everything),
        st.TypeGFieldRegressor(dependence="general", n_draws=4, random_state=0, **everything),
        st.SPDESystemRegressor(mesh=150, noise_order=[1, 0]),
        st.ConditionalMaternRegressor(interaction="shifted_bisquare", mesh=150),
        st.MultivariateMaternRegressor(model="shifted", geometry="lonlat"),
        st.SeasonalTrendRegressor(n_harmonics=1),
        windows(folder / "checkpoints"),
    ]
    expected = {"X": X, "y": y}
    for model in models:
        name = type(model).__name__
        expected[name] = predictions(model.fit(X[:44], y[:44]), X[44:])
        if model is models[-1]:
            model.set_params(checkpoint_dir=None)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
    np.savez(folder / "expected.npz", **expected)
