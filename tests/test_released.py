"""What was released stays: the public names and their signatures."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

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
        if (name, default) == ("family", "'normal'"):  # None is that, but for catches in time.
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
