"""What was released stays: the public names, their signatures, and seeded results."""

import importlib
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import specified
from released.seeded import MODELS, predictions
from sklearn.base import clone

from sklearn_typeg._storage import AS_RELEASED

RELEASED = Path(__file__).parent / "released"
SIGNATURES = {
    commit: json.loads((RELEASED / f"signatures_{commit}.json").read_text(encoding="utf-8"))
    for commit in ("74973fd", "adfde2f", "09ee53b")
}
ESTIMATORS = ("Regressor", "Kriging", "Classifier")
CALLS = [(commit, path) for commit, paths in SIGNATURES.items() for path in paths]


def parameters_of(path):
    module, _, name = path.partition(":")
    public = importlib.import_module(module)
    for part in name.split("."):
        public = getattr(public, part)
    return inspect.signature(public).parameters


@pytest.mark.parametrize(("commit", "path"), CALLS)
def test_released_calls_still_mean_the_same(commit, path):
    present = list(parameters_of(path).values())
    by_name = {one.name: one for one in present}
    for position, (name, kind, default) in enumerate(SIGNATURES[commit][path]):
        own = by_name.pop(name)
        given = "required" if own.default is own.empty else repr(own.default)
        if (name, default) == ("dependence", "'triangular'"):  # None is that, unless automatic.
            default = "None"
        assert (own.kind.name, given) == (kind, default), name
        assert kind in ("KEYWORD_ONLY", "VAR_KEYWORD") or present[position] is own, name
    assert all(added.default is not added.empty for added in by_name.values())


@pytest.mark.parametrize(
    ("commit", "path"), [call for call in CALLS if call[1].endswith(ESTIMATORS)]
)
def test_every_later_argument_has_a_value_for_older_pickles(commit, path):
    released = {one[0] for one in SIGNATURES[commit][path]}
    assert parameters_of(path).keys() - released <= AS_RELEASED.keys()


@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"type_g"}))
def test_seeded_fits_predict_as_the_first_release_did(name):
    """A mean may lie near zero, so it is judged on the scale of its standard deviation."""
    with np.load(RELEASED / "seeded.npz") as stored:
        expected = stored[name]
    scale = expected if name == "trend" else expected[1]
    assert_allclose(predictions(MODELS[name]) / scale, expected / scale, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_the_first_releases_type_g_fit_is_like_that_of_any_seed():
    """A seed's draws depend on the order of the unknowns, which is no part of the model."""
    runs = [predictions(clone(MODELS["type_g"]).set_params(random_state=seed)) for seed in range(4)]
    with np.load(RELEASED / "seeded.npz") as expected:
        distance = np.linalg.norm((expected["type_g"] - np.mean(runs, axis=0)) / runs[0][1])
    assert distance < 2 * np.linalg.norm(np.std(runs, axis=0, ddof=1) / runs[0][1])


@pytest.mark.parametrize("name", specified.MODELS)
def test_fully_specified_fits_predict_as_the_second_release_did(name):
    with np.load(RELEASED / "specified.npz") as stored:
        expected = stored[name]
    found = specified.predictions(specified.MODELS[name])
    assert_allclose(found / expected[1], expected / expected[1], rtol=0, atol=1e-5)
