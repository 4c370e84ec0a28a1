"""Models and checkpoints of every released format must still open."""

import gzip
import inspect
import io
import pickle
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from stored.cases import parts_of
from stored.results import (
    attributes,
    count_results,
    dated_points,
    joint_results,
    marginal_results,
    predictions,
    results,
    rows_of,
    windows,
)

import sklearn_typeg as st
from sklearn_typeg._families.family import Family
from sklearn_typeg._inference.likelihood import GaussianLikelihood
from sklearn_typeg._inference.posterior import Posterior
from sklearn_typeg._inference.prediction.field import FittedField
from sklearn_typeg._inference.solution import Solution
from sklearn_typeg._model.choice import Choice
from sklearn_typeg._model.metric import ratio_and_angle_of
from sklearn_typeg._storage import AS_RELEASED, FORMAT
from sklearn_typeg._storage.records import Record
from sklearn_typeg._terms import effects
from sklearn_typeg._terms.term import Term
from sklearn_typeg._windows.task import Task

STORED = Path(__file__).parents[1] / "stored"
EARLY = [1, 2, 3]
"""The formats from before the folder "models", each of which has a layout of its own."""
MODELS = sorted(STORED.glob("format*/models/*.pickle.gz"))
LATER = range(EARLY[-1] + 1, FORMAT + 1)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "sklearn_typeg" or module.split(".")[0] == "numpy", (module, name)
        return super().find_class(module, name)


class WithLinearRegression(PublicOnly):
    """Also allows the user's own regressor, which a stored `RegressionKriging` holds."""

    def find_class(self, module, name):
        return LinearRegression if name == "LinearRegression" else super().find_class(module, name)


@pytest.fixture
def format3_inflation(monkeypatch):
    """The allowance for estimated parameters that format 3 made, so that all else can be exact."""

    def inflation(solution):
        is_counted = solution.draws is not None or solution.restricted
        n_free = solution.data.n_values - solution.restricted * len(solution.beta)
        share = min((solution.scale_freedom + solution.space.size * is_counted) / n_free, 1 / 3)
        return (1 + share) / (1 - share)

    def given_the_mixing(fitted):
        if (information := fitted._solution.trend_information) is None:
            information = sum(tables.trend_information for tables in fitted.tables())
            information = information + np.diag(fitted.data.trend_prior[0])
        return information

    monkeypatch.setattr(Solution, "inflation", property(inflation))
    # Format 3 also took beta's covariance as it is given the mixing variables.
    monkeypatch.setattr(Posterior, "without_imputation", lambda posterior, _: posterior)
    monkeypatch.setattr(FittedField, "trend_information", property(given_the_mixing))
    # Beyond the data, only the straight part of its effects went on.
    spline = effects._spline
    monkeypatch.setattr(
        effects, "_spline", lambda x, ranks, n: spline(np.clip(x, *ranks[0, [0, -1]]), ranks, n)
    )


def opened(file, unpickler=pickle.Unpickler):
    return unpickler(io.BytesIO(gzip.decompress(file.read_bytes()))).load()


def results_then(file):
    """What a compressed model gave when it was stored."""
    prefix = file.name.replace(".pickle.gz", "/")
    with np.load(file.with_name("expected.npz")) as stored:
        return {key[len(prefix) :]: stored[key] for key in stored if key.startswith(prefix)}


def stored_with_results(file):
    """A compressed model after one more round of pickling, and what it gave when it was stored."""
    return pickle.loads(pickle.dumps(opened(file))), results_then(file)


def assert_same_results(results, expected):
    for name, found in results.items():
        if found.dtype.kind == "f":
            atol = 1e-7 * np.nanmax(np.abs(found))
            assert_allclose(found, expected[name], 1e-6, atol, err_msg=name)
        else:
            assert_array_equal(found, expected[name], name)


def assert_same_attributes(model, expected):
    found = attributes(model)
    for name in (name for name in expected if name.endswith("_")):
        assert_array_equal(found[name], expected[name], name, strict=True)


def assert_like_then(found, then, most=0.3):
    """Means and spreads. The spread within the cells is today's, and a warp's mean follows it."""
    assert_allclose(found[0] / then[1], then[0] / then[1], rtol=0, atol=0.1)
    changes = np.abs(found[1] / then[1] - 1)
    assert changes.max() < most and np.median(changes) < 0.1


@pytest.mark.parametrize("number", EARLY)
@pytest.mark.parametrize("name", [name for name in st.__all__ if name.endswith("Regressor")])
def test_pickles_open_and_predict_as_they_did(number, name):
    folder = STORED / f"format{number}"
    model = pickle.loads((folder / f"{name}.pickle").read_bytes())
    with np.load(folder / "expected.npz") as expected:
        new, then = expected["X"][44:], expected[name]
    found = predictions(model, new)
    assert_allclose(predictions(PublicOnly(io.BytesIO(pickle.dumps(model))).load(), new), found)
    assert_allclose(found[0], then[0], rtol=1e-6)
    if not hasattr(model, "solver") and name != "MovingWindowRegressor":
        assert_allclose(found, then, rtol=1e-6)
    else:
        # Exact kriging gives 0.53 at one row, where the first two formats gave 0.19.
        assert_like_then(found, then, 0.33 if name == "MaternSPDERegressor" else 0.3)


@pytest.mark.parametrize("file", ["format1/MaternSPDERegressor", "format2/settings/gaussian"])
def test_an_anisotropy_in_the_operator_becomes_a_metric_of_the_same_likelihood(file):
    model = pickle.loads((STORED / f"{file}.pickle").read_bytes())
    fitted, solution = model._fitted.sparse_field, model._fitted.solution
    again = GaussianLikelihood(
        fitted.field.model, fitted.replicates, solution.space, solution.x, fitted.data
    )
    assert_allclose(again.value, solution.log_likelihood, rtol=1e-7)
    assert_allclose(
        ratio_and_angle_of(fitted.mesh.metric), [model.anisotropy_ratio_, model.anisotropy_angle_]
    )
    assert 0 < model.summary().standard_errors["anisotropy_ratio"] < model.anisotropy_ratio_


@pytest.mark.parametrize(("anisotropy", "specification"), [(False, "plain"), ("auto", None)])
def test_the_pair_that_refused_every_choice_becomes_a_plain_specification(
    anisotropy, specification
):
    state = st.TypeGFieldRegressor(long_range=False, anisotropy=anisotropy).__getstate__()
    del state["attributes"]["specification"]
    model = object.__new__(st.TypeGFieldRegressor)
    model.__setstate__(state | {"format": 3})
    assert model.get_params()["specification"] == specification


@pytest.mark.parametrize("number", EARLY[1:])
@pytest.mark.parametrize("name", ["gaussian", "type_g", "kriging", "windows"])
def test_so_do_those_with_time_a_domain_and_a_crs(number, name):
    folder = STORED / f"format{number}" / "settings"
    model = PublicOnly(io.BytesIO((folder / f"{name}.pickle").read_bytes())).load()
    with np.load(folder / "expected.npz") as expected:
        found = model.predict(dated_points(expected["X"]).to_crs(3857), return_std=True)
        assert_like_then(found, expected[name])


@pytest.mark.parametrize("file", sorted(STORED.glob("format3/time/*.pickle")), ids=lambda x: x.stem)
def test_so_do_those_in_time_without_a_mesh(file, format3_inflation):
    with np.load(file.with_name("expected.npz")) as expected:
        found = (
            PublicOnly(io.BytesIO(file.read_bytes())).load().predict_distribution(expected["new"])
        )
        then = expected[file.stem]
    assert_allclose(found.mean(), then[0], rtol=1e-6)
    # Format 3 read a new site's local scale off a small mesh, which blurred it a little.
    rtol = 1e-3 if file.stem == "type_g" else 1e-6
    assert_allclose([found.std(), found.ppf(0.99)], then[1:], rtol=rtol)


@pytest.mark.parametrize(
    "file", sorted(STORED.glob("format3/counts/*.pickle")), ids=lambda x: x.stem
)
def test_so_do_those_of_counts_and_classes(file, format3_inflation):
    model = PublicOnly(io.BytesIO(file.read_bytes())).load()
    with np.load(file.with_name("expected.npz")) as expected:
        assert_allclose(count_results(model, expected["new"]), expected[file.stem], rtol=1e-6)


def with_expected_values_checked(now, then):
    """The results, less those without noise wherever the noise moves the mean.

    A released model gave the field there. It now gives the expected value, which has y's mean.
    """
    if "field" not in now or np.allclose(then["field"][0], then["moments"][0], rtol=1e-9):
        return now
    assert_allclose(
        now["field"][0] / now["moments"][1], now["moments"][0] / now["moments"][1], atol=1e-3
    )
    return {name: x for name, x in now.items() if name != "field"}


@pytest.mark.parametrize(
    "file",
    sorted(STORED.glob("format[23]/automatic/*.gz")),
    ids=lambda x: f"{x.parts[-3]}-{x.name}",
)
def test_so_do_automatic_fits_with_all_their_attributes(file):
    model, expected = stored_with_results(file)
    X = expected.pop("X")
    now = marginal_results(model, X) | joint_results(model, X)
    now = {name: x for name, x in now.items() if not name.startswith("term ")}
    then = {name: expected.pop(name) for name in now}
    assert_like_then(now["moments"], then["moments"])
    spread = then["moments"][1]
    for name in {"field", "interval"} & with_expected_values_checked(now, then).keys():
        assert_allclose(now[name] / spread, then[name] / spread, rtol=0, atol=0.5, err_msg=name)
    assert_allclose(now["covariance"].diagonal().T, now["moments"][1] ** 2, rtol=0.05)
    if "left_out" in now:  # With covariates, beta is now estimated without the value too.
        has_slopes = np.size(getattr(model, "field_", model).coef_)
        assert_allclose(now["left_out"], then["left_out"], rtol=0.02 if has_slopes else 1e-6)
    assert "sigma_" in expected
    for name, then in expected.items():
        assert_array_equal(getattr(getattr(model, "field_", model), name), then, name, strict=True)


def resumed(number, tmp_path, monkeypatch):
    """The predictions of a run that may only read a format's checkpoints, and those stored."""
    folder = STORED / f"format{number}"
    shutil.copytree(folder / "checkpoints", tmp_path, dirs_exist_ok=True)
    monkeypatch.delattr(Task, "run")
    with np.load(folder / "expected.npz") as expected:
        model = windows(tmp_path).fit(expected["X"][:44], expected["y"][:44])
        return predictions(model, expected["X"][44:]), expected["MovingWindowRegressor"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("number", EARLY)
def test_checkpoints_are_still_recognised(number, tmp_path, monkeypatch):
    assert_like_then(*resumed(number, tmp_path, monkeypatch))


def test_a_run_that_resumes_from_an_earlier_release_says_so(tmp_path):
    shutil.copytree(STORED / "format3" / "checkpoints", tmp_path, dirs_exist_ok=True)
    min(tmp_path.glob("*.window")).unlink()
    with np.load(STORED / "format3" / "expected.npz") as expected:
        X, y = expected["X"][:44], expected["y"][:44]
    with pytest.warns(UserWarning) as caught:
        windows(tmp_path).fit(X, y)
    assert any("an earlier release" in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_so_are_those_that_named_the_former_default_dependence(tmp_path, monkeypatch):
    shutil.copytree(STORED / "format2" / "checkpoints", tmp_path, dirs_exist_ok=True)
    monkeypatch.delattr(Task, "run")
    model = windows(tmp_path).set_params(estimator__dependence="triangular")
    with np.load(STORED / "format2" / "expected.npz") as expected:
        found = predictions(model.fit(expected["X"][:44], expected["y"][:44]), expected["X"][44:])
        assert_like_then(found, expected["MovingWindowRegressor"])


@pytest.mark.parametrize("number", EARLY)
@pytest.mark.parametrize("name", ["MaternSPDE", "SPDESystem", "ConditionalMatern"])
def test_summaries_survive(number, name):
    model = pickle.loads((STORED / f"format{number}" / f"{name}Regressor.pickle").read_bytes())
    summary = model.summary()
    assert f"likelihood is {model.log_likelihood_:.2f}, and the AIC is {model.aic_:.2f}" in summary
    assert_allclose(summary.estimates["range"], model.range_)
    # The intercept's error lies between those of a mean of independent values and of one value.
    spread = np.sqrt(np.diagonal(np.atleast_2d(model.covariance([0])[0])) + model.nugget_std_**2)
    share = summary.standard_errors["intercept"] / spread
    assert ((share > 1 / np.sqrt(len(model._fitted.training_values()))) & (share < 1)).all()


def test_an_argument_that_a_pickle_lacks_gets_its_released_behaviour(monkeypatch):
    monkeypatch.setitem(AS_RELEASED, "anisotropy", False)
    state, model = st.MaternSPDERegressor().__getstate__(), object.__new__(st.MaternSPDERegressor)
    model.__setstate__(state)
    assert model.anisotropy == "auto"
    del state["attributes"]["anisotropy"]
    model.__setstate__(state)
    assert model.get_params()["anisotropy"] is False
    assert not hasattr(pickle.loads(pickle.dumps(st.SPDESystemRegressor())), "anisotropy")


def test_a_renamed_field_keeps_its_key():
    record = Record(SimpleNamespace, "old other", renamed={"old": "new"})
    assert record.write(SimpleNamespace(new=1, other=2)) == {"old": 1, "other": 2}
    assert record.read({"old": 1, "other": 2}) == SimpleNamespace(new=1, other=2)


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        st.MaternSPDERegressor().__setstate__({"format": FORMAT + 1})


def test_an_older_model_gets_the_attributes_of_the_field_that_it_went_without():
    stored = (STORED / "format2" / "automatic" / "smooth.pickle.gz").read_bytes()
    model = pickle.loads(gzip.decompress(stored))
    assert (model.long_range_, model.long_sigma_, model.long_rho_.shape) == (False, 0, (0,))
    assert np.isnan(model.long_kappa_)


@pytest.mark.parametrize(
    "file", sorted(STORED.glob("format3/defaults/*.gz")), ids=lambda x: f"{x.parts[-3]}-{x.name}"
)
def test_default_fits_to_tables_open_whole(file, format3_inflation):
    model, expected = stored_with_results(file)
    found = marginal_results(model, rows_of(expected))
    assert_same_results(with_expected_values_checked(found, expected), expected)
    assert_same_attributes(model, expected)


@pytest.mark.parametrize(
    "file", sorted(STORED.glob("*/*/*.gz")), ids=lambda x: "-".join(x.parts[-3:])
)
def test_a_stored_model_says_what_it_is(file):
    """Its specification agrees with its attributes, and leaves nothing to a search."""
    model = opened(file)
    if not hasattr(model, "nu_") or not hasattr(model, "long_range_"):
        assert not hasattr(model, "specification_")
        return
    specification = model.specification_
    assert not specification.open_choices
    assert pickle.loads(pickle.dumps(specification)) == specification
    for name in ("long_range", "anisotropy"):
        assert (name in specification.names) == getattr(model, f"{name}_")
    if hasattr(model, "warp_"):
        assert ("warp" in specification.names) == model.warp_.bends.any()
    assert ("cycle" in str(specification)) == ("harmonic" in model.summary(standard_errors=False))


@pytest.mark.parametrize("file", sorted(STORED.glob("format3/defaults/*.gz")), ids=lambda x: x.name)
def test_todays_allowances_move_their_predictions_little_and_they_have_a_summary(file):
    model, expected = stored_with_results(file)
    if "moments" in expected:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = model.predict(rows_of(expected), return_std=True)
        assert_like_then(found, expected["moments"], 0.1)
    if hasattr(model, "summary"):
        summary = model.summary(standard_errors=False)
        assert np.isfinite(summary.coefficients["estimate"]).all()
        assert all(0 <= p <= 1 for p in summary.tests["p_value"])


@pytest.mark.parametrize("file", MODELS, ids=lambda x: f"{x.parts[-3]}-{x.name}")
def test_later_formats_give_their_predictions_and_attributes_again(file):
    model, expected = stored_with_results(file)
    found = results(model, rows_of(expected))
    inputs = {name for name in expected if name.split()[0] in ("X", "column", "shapes", "epsg")}
    assert found.keys() == {name for name in expected.keys() - inputs if not name.endswith("_")}
    assert_same_results(found, expected)
    assert_same_attributes(model, expected)


@pytest.mark.parametrize("file", MODELS, ids=lambda x: f"{x.parts[-3]}-{x.name}")
def test_later_formats_name_no_private_class(file):
    opened(file, WithLinearRegression if file.name.startswith("kriging") else PublicOnly)


@pytest.mark.parametrize("number", LATER)
def test_a_specification_stored_alone_is_that_of_its_model(number):
    folder = STORED / f"format{number}"
    specifications = opened(folder / "specifications.pickle.gz", PublicOnly)
    assert len({type(x) for x in specifications.values()}) == 2  # Joint, and by output.
    for name, specification in specifications.items():
        own = opened(folder / "models" / f"{name}.pickle.gz").specification_
        assert specification == own and str(specification) == str(own), name


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("number", LATER)
def test_a_stored_type_g_model_can_still_make_its_gaussian_fit(number):
    file = STORED / f"format{number}" / "models" / "polygons_and_points.pickle.gz"
    model, expected = opened(file), results_then(file)
    mean, std = expected["moments"]
    assert (np.abs(model.gaussian_.predict(rows_of(expected)) - mean) < std).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("number", LATER)
def test_later_checkpoints_give_their_predictions_again(number, tmp_path, monkeypatch):
    found, expected = resumed(number, tmp_path, monkeypatch)
    assert_allclose(found, expected, rtol=1e-6)


def concrete_classes(base):
    """The package's classes under `base` that have a stored name, or that nothing derives from."""
    for cls in base.__subclasses__():
        if cls.__module__.startswith("sklearn_typeg."):
            below = list(concrete_classes(cls))
            if not inspect.isabstract(cls) and ("name" in vars(cls) or not below):
                yield cls
            yield from below


def test_every_estimator_term_choice_and_family_is_stored_in_the_present_format():
    """If this fails, add a case to ``stored/cases.py``."""
    models = list(map(opened, STORED.glob(f"format{FORMAT}/models/*.pickle.gz")))
    stored = {type(x) for x in (*models, *parts_of(models))}
    needed = {cls for base in (Term, Choice, Family) for cls in concrete_classes(base)}
    needed |= {cls for name in st.__all__ if hasattr(cls := getattr(st, name), "fit")}
    assert not needed - stored
