"""Models and checkpoints of every released format must still open."""

import io
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stored.write import predictions, windows

import sklearn_typeg as st
from sklearn_typeg._estimators.stored import FORMAT
from sklearn_typeg._estimators.window_task import Task

STORED = Path(__file__).parents[1] / "stored"


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "sklearn_typeg" or module.split(".")[0] == "numpy", (module, name)
        return super().find_class(module, name)


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
@pytest.mark.parametrize("name", [name for name in st.__all__ if name.endswith("Regressor")])
def test_pickles_open_and_predict_as_they_did(number, name):
    folder = STORED / f"format{number}"
    model = pickle.loads((folder / f"{name}.pickle").read_bytes())
    with np.load(folder / "expected.npz") as expected:
        assert_allclose(predictions(model, expected["X"][44:]), expected[name], rtol=1e-6)
        again = PublicOnly(io.BytesIO(pickle.dumps(model))).load()
        assert_allclose(predictions(again, expected["X"][44:]), expected[name], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_checkpoints_are_still_recognised(number, tmp_path, monkeypatch):
    folder = STORED / f"format{number}"
    shutil.copytree(folder / "checkpoints", tmp_path, dirs_exist_ok=True)
    monkeypatch.delattr(Task, "run")
    with np.load(folder / "expected.npz") as expected:
        model = windows(tmp_path).fit(expected["X"][:44], expected["y"][:44])
        assert_allclose(
            predictions(model, expected["X"][44:]), expected["MovingWindowRegressor"], rtol=1e-6
        )


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        st.MaternSPDERegressor().__setstate__({"format": FORMAT + 1})
