"""Write the folder of the present stored format: ``python -m stored.write``, from ``tests``.

The folder must not exist yet. Never replace that of a released format.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
from stored.cases import cases
from stored.results import attributes, predictions, results, stored_rows, windows

from sklearn_typeg._storage import FORMAT
from sklearn_typeg.datasets import make_field

N_NEW = 8


def new_rows(X):
    """Training rows, of which the later half are moved a little, and the last far away."""
    rows, shifts = np.linspace(0, len(X) - 1, N_NEW).astype(int), np.zeros(N_NEW)
    shifts[N_NEW // 2 :], shifts[-1] = 0.03, 3
    if isinstance(X, np.ndarray):
        new = X[rows]
        new[:, 0] += shifts * np.ptp(X[:, 0])
        return new
    new = X.iloc[rows].reset_index(drop=True)
    if "geometry" in X:
        shifts *= np.ptp(X.total_bounds[::2])
        new.geometry = [new.geometry[[k]].translate(x).item() for k, x in enumerate(shifts)]
    else:
        new.iloc[:, 0] += shifts * np.ptp(X.iloc[:, 0])
    return new


def record_of(case):
    """New rows for a fitted case, with what the model gives before it is ever pickled."""
    new = new_rows(case.X) if case.new is None else case.new
    return stored_rows(new) | results(case.model, new) | attributes(case.model)


def write_pickle(path, value):
    path.write_bytes(gzip.compress(pickle.dumps(value, protocol=4), mtime=0))


def write_models(folder):
    """Write each case's model, what it must give again, and its specification alone."""
    expected, specifications = {}, {}
    folder.mkdir()
    for case in cases():
        model = case.model.fit(case.X, case.y, **case.fit_arguments)
        assert case.has_its_feature(model), case.name
        write_pickle(folder / f"{case.name}.pickle.gz", model)
        expected |= {f"{case.name}/{key}": x for key, x in record_of(case).items()}
        if hasattr(model, "specification_"):
            specifications[case.name] = model.specification_
    np.savez_compressed(folder / "expected.npz", **expected)
    write_pickle(folder.with_name("specifications.pickle.gz"), specifications)


def write_checkpoints(folder):
    """Write the checkpoints of a run, and its data and predictions."""
    X, y = make_field(50, n_outputs=2, kappa=5, rho=1, random_state=1)
    X = np.column_stack([X, np.arange(50) % 3])
    model = windows(folder / "checkpoints").fit(X[:44], y[:44])
    assert len(list(folder.glob("checkpoints/*.window"))) > 1
    np.savez(folder / "expected.npz", X=X, y=y, MovingWindowRegressor=predictions(model, X[44:]))


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir()
    write_checkpoints(folder)
    write_models(folder / "models")
