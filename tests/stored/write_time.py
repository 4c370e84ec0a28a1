"""Write the present format's files of fields in time that have no mesh. Run it once."""

import pickle
from pathlib import Path

import numpy as np

import sklearn_typeg as st
from sklearn_typeg._storage import FORMAT

if __name__ == "__main__":
    folder, rng = Path(__file__).parent / f"format{FORMAT}" / "time", np.random.default_rng(0)
    folder.mkdir()
    network = np.array([[*site, t] for site in rng.random((20, 2)) for t in range(13)])
    scattered, new = (rng.random((n, 3)) * [1, 1, span] for n, span in ((200, 13), (6, 20)))
    new[0], expected = [*network[0, :2], 14], {}
    parts = {"lasting_sigma": 0.3, "site_std": 0.1, "local_std": 0.2, "shared_std": 0.2}
    arguments = {"time": 2, "period": 4, "fixed": parts, "random_state": 0}
    for name, model, X in [
        ("network", st.MaternSPDERegressor(**arguments), network),
        ("scattered", st.MaternSPDERegressor(**arguments), scattered),
        ("type_g", st.TypeGFieldRegressor(n_draws=4, local_scale=True, **arguments), network),
    ]:
        y = np.sin(4 * X[:, 0] + X[:, 2] / 3) + 3 * X[:, 1] * np.cos(np.pi * X[:, 2] / 2)
        stored = pickle.dumps(model.fit(X, y + rng.normal(0, 0.1, len(X))), protocol=4)
        (folder / f"{name}.pickle").write_bytes(stored)
        predicted = model.predict_distribution(new)
        expected[name] = [predicted.mean(), predicted.std(), predicted.ppf(0.99)]
    np.savez(folder / "expected.npz", new=new, **expected)
