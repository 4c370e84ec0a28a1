"""Write the present format's files of counts and classes. Run it once."""

import pickle
from pathlib import Path

import numpy as np

import sklearn_typeg as st
from sklearn_typeg._storage import FORMAT


def results(model, X):
    if isinstance(model, st.MaternSPDEClassifier):
        return model.predict_proba(X)
    predicted = model.predict_distribution(X)
    return [predicted.mean(), predicted.std(), predicted.cdf(3)]


if __name__ == "__main__":
    folder, rng = Path(__file__).parent / f"format{FORMAT}" / "counts", np.random.default_rng(0)
    folder.mkdir()
    X, expected = np.column_stack([rng.random((86, 3)), rng.integers(2, 9, 86)]), {}
    m, small = np.sin(5 * X[:, 0]) + X[:, 2], {"exposure": 3, "mesh": 150, "nu": 1}
    counts = rng.poisson(X[:, 3] * np.exp(m))
    for name, model, y in [
        ("poisson", st.MaternSPDERegressor(family="poisson", **small), counts),
        ("negative_binomial", st.TypeGFieldRegressor(family="negative_binomial", **small), counts),
        (
            "binomial",
            st.MaternSPDERegressor(family="binomial", **small),
            np.minimum(counts, X[:, 3]),
        ),
        (
            "rounded",
            st.TypeGFieldRegressor(family="count", n_draws=4, random_state=0, **small),
            np.rint(X[:, 3] * (3 + m)),
        ),
        ("classes", st.MaternSPDEClassifier(mesh=150), np.digitize(m, [0, 1])),
    ]:
        model.fit(X[:80], y[:80])
        assert name == "classes" or model.family_ == name
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        expected[name] = results(model, X[80:])
    np.savez(folder / "expected.npz", new=X[80:], **expected)
