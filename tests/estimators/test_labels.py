"""Labels, classes and dates give the same result however they are typed, or a clear message."""

import datetime
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from fields import survey
from hypothesis import given, settings
from hypothesis import strategies as some
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

import sklearn_typeg as st
from sklearn_typeg._data.labels import canonical

SITES, FIELD, _, _ = survey(n=90)
X, LEVEL = pd.DataFrame(SITES, columns=["x", "y"]), np.arange(90) % 3
y = FIELD + np.array([0, 3, -1])[LEVEL]
NAMES = np.array(["Löss", "peat bog", "Sand"])


def model(**arguments):
    return st.MaternSPDERegressor(mesh=150, nu=1, long_range=False, **arguments)


def with_labels(labels):
    return X.assign(soil=[labels[k] for k in LEVEL])


@pytest.fixture(scope="module")
def clean():
    fitted = model().fit(with_labels(NAMES), y)
    return fitted, fitted.predict(with_labels(NAMES))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(some.text(max_size=8), some.sampled_from(["NFC", "NFD"]), some.sampled_from(" \t\xa0"))
def test_spaces_and_the_unicode_form_never_change_a_label(text, form, space):
    assert canonical(space + unicodedata.normalize(form, text) + space) == canonical(text)


@pytest.mark.parametrize(
    "same",
    [
        [1.5, Decimal("1.50"), " 1.5"],
        [2**60 + 1, Decimal(2**60 + 1), np.uint64(2**60 + 1)],
        [datetime.timedelta(hours=2), np.timedelta64(120, "m"), pd.Timedelta("2h")],
        [datetime.date(2024, 3, 1), " 2024-03-01 ", "2024-03-01t01:00+01:00", b"2024-03-01"],
    ],
)
def test_values_of_other_types_are_the_same_label(same):
    assert len(set(map(canonical, same))) == 1


@pytest.mark.parametrize(
    "labels",
    [
        [" Löss", "peat  bog", "Sand\xa0"],
        [unicodedata.normalize("NFD", x) for x in NAMES],
        ["LÖSS", "Peat Bog", "sand"],
    ],
    ids=["spaces", "decomposed", "case"],
)
def test_other_spellings_predict_alike(clean, labels):
    assert_allclose(clean[0].predict(with_labels(labels)), clean[1])


def test_stray_spaces_within_a_fit_are_ignored_and_another_case_is_named(clean):
    rows = with_labels(NAMES)
    rows.loc[::4, "soil"] += " "
    assert_allclose(model().fit(rows, y).predict(rows), clean[1])
    rows.loc[2, "soil"] = "sand"
    with pytest.warns(UserWarning, match="'soil'.*'Sand' and 'sand'"):
        model().fit(rows, y)


@pytest.mark.parametrize(
    "labels",
    [["1", "2", "3"], ["01001", "01003", "10001"], ["1_1", "1_2", "2_1"], ["7a", "7b", "8a"]],
)
def test_codes_in_text_are_categories(clean, labels):
    rows = with_labels(labels)
    assert_allclose(model().fit(rows, y).predict(rows), clean[1], atol=1e-6)


def test_codes_that_have_lost_their_leading_zeros_still_match(clean):
    fitted = model().fit(with_labels(["01001", "01003", "10001"]), y)
    assert_allclose(fitted.predict(with_labels([1001, 1003, 10001])), clean[1], atol=1e-6)


@pytest.mark.parametrize(
    "amounts",
    [
        ["850", "920", "1,234"],
        ["1,234.5", "980.0", "2,001.5"],
        ["12.5 m", "3 m", "40 m"],
        ["40%", "5%", "100%"],
        ["$12", "$7", "$30"],
        ["0,5", "1,5", "<0,1"],
        ["0.5", "1.5", "2"],
    ],
)
@pytest.mark.parametrize(
    "estimator",
    [model(), st.MultivariateMaternRegressor(), st.MovingWindowRegressor(model())],
    ids=["matern", "dense", "windows"],
)
def test_amounts_in_text_are_refused(estimator, amounts):
    with pytest.raises(ValueError, match=r"'soil'.*looks like amounts"):
        estimator.fit(with_labels(amounts), y)


@pytest.mark.parametrize("estimator", [st.SPDESystemRegressor(), st.SeasonalTrendRegressor(time=2)])
def test_estimators_without_categories_refuse_digits(estimator):
    with pytest.raises(ValueError, match=r"'soil' of X is not numeric, but text"):
        estimator.fit(X.assign(t=1.0 * LEVEL, soil=LEVEL.astype(str)), y)


@pytest.mark.parametrize("kind", [str, getattr(np.dtypes, "StringDType", lambda: str)()])
def test_an_array_that_is_all_text_keeps_its_numbers(kind):
    depth = np.random.default_rng(0).random(90)
    rows, frame = np.c_[SITES, NAMES[LEVEL], depth], with_labels(NAMES).assign(depth=depth)
    found = model().fit(rows.astype(kind), y + depth).predict(rows.astype(kind))
    assert_allclose(found, model().fit(frame, y + depth).predict(frame))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_long_integers_stay_apart_beside_a_gap(frame):
    cells = [None, *(2**60 + k for k in LEVEL[1:].tolist())]
    column = pd.array(cells, "Int64") if frame is pd.DataFrame else cells
    rows = frame({"x": SITES[:, 0], "y": SITES[:, 1], "cell": column})
    fitted = model(effects={"cell": "category"}).fit(rows, y)
    assert "3 levels" in fitted.summary(standard_errors=False)
    assert_allclose(fitted.predict(rows[1:]), fitted.predict(rows)[1:])


def test_a_column_without_any_known_level(clean):
    fitted = clean[0]
    with pytest.raises(ValueError, match=r"'soil'.*holds 0, 1, 2, where the fit had 'Löss'"):
        fitted.predict(X.assign(soil=LEVEL))
    with pytest.warns(UserWarning, match=r"'soil'.*holds 'L', 'P', 'S'"):
        abbreviated = fitted.predict(with_labels("LPS"))
    assert_allclose(abbreviated, fitted.predict(X.assign(soil="loam")))


@pytest.mark.parametrize("effects", ["linear", {"cover": "category"}])
def test_a_level_is_no_suspect_number(effects):
    cover = np.array([1, 2, 3, 4, 5, 6, 99])[np.arange(90) % 7]
    rows = X.assign(cover=pd.Categorical(cover) if effects == "linear" else cover)
    assert "7 levels" in model(effects=effects).fit(rows, FIELD).summary(standard_errors=False)


def classifier():
    return st.MaternSPDEClassifier(mesh=150, nu=1, long_range=False)


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_classes_with_stray_spaces_are_merged_and_in_another_case_named():
    labels = np.where(np.median(FIELD) < FIELD, "wood", "heath")
    padded = np.where(np.arange(90) % 5 == 0, np.char.add(labels, " "), labels)
    found, expected = classifier().fit(X, padded), classifier().fit(X, labels)
    assert_array_equal(found.classes_, ["heath", "wood"])
    assert_allclose(found.predict_proba(X), expected.predict_proba(X))
    assert found.score(X, padded) == np.mean(expected.predict(X) == labels) > 0.8
    with pytest.warns(UserWarning, match="'Wood' and 'wood'"):
        classifier().fit(X, np.where(np.quantile(FIELD, 0.8) < FIELD, "Wood", labels))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a", "b", np.nan] * 30, "missing labels, in rows 2, 5"),
        (["a", "b", " "] * 30, "missing labels, in rows 2, 5"),
        (pd.Series(FIELD, dtype=object), "continuous.*TypeGFieldRegressor"),
        (np.round(1e5 * FIELD).astype(int), "90 classes.*TypeGFieldRegressor"),
        (FIELD.astype(str), "90 classes"),
    ],
)
def test_gaps_and_measurements_are_no_classes(labels, message):
    with pytest.raises(ValueError, match=message):
        classifier().fit(X, labels)


def test_hundreds_of_classes_are_refused():
    with pytest.raises(ValueError, match=r"300 classes.*limit is 100"):
        classifier().fit(np.random.default_rng(0).random((3000, 2)), np.arange(3000) % 300)


def test_a_regressors_further_covariates_are_read_alike():
    trend = LinearRegression()
    kriging = st.RegressionKriging(trend, model(effects="auto"))
    rows = X.assign(soil=(LEVEL + 1).astype(str))
    assert kriging.fit(rows, y).score(rows, y) > 0.95
