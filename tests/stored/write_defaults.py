"""Write the present format's files of default fits to tables. Run it once, and never replace them.

Each model's data call for one feature, and its summary must show that it has that feature.
"""

import gzip
import pickle
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

import sklearn_typeg as st
from sklearn_typeg._storage import FORMAT

N_NEW = 12


def results(model, X):
    """All that a stored model must give again, by name."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if isinstance(model, st.MaternSPDEClassifier):
            found = {"probabilities": model.predict_proba(X), "classes": model.predict(X)}
        else:
            law, field = (model.predict_distribution(X, noisy) for noisy in (True, False))
            found = {
                "moments": np.array(model.predict(X, return_std=True)),
                "field": np.array([field.mean(), field.std()]),
                "interval": np.array(law.interval(0.9)),
            }
        terms = model.predict_terms(X) if hasattr(model, "predict_terms") else {}
    found |= {f"term {name}": np.array(term) for name, term in terms.items()}
    return {name: x.astype(str) if x.dtype == object else x for name, x in found.items()}


def attributes(model):
    """The fitted attributes that are numbers or text."""
    model, plain = getattr(model, "field_", model), (float, int, str, np.generic, np.ndarray)
    fitted = {name: x for name, x in vars(model).items() if name.endswith("_") and name[0] != "_"}
    arrays = {name: np.asarray(x) for name, x in fitted.items() if isinstance(x, plain)}
    return {name: x.astype(str) if x.dtype == object else x for name, x in arrays.items()}


def stored_columns(X):
    """A frame as plain arrays, in which empty text marks a missing label."""
    is_text = {name: X[name].dtype.kind == "O" for name in X}
    return {
        f"column {name}": X[name].fillna("").to_numpy(str) if text else X[name].to_numpy()
        for name, text in is_text.items()
    }


def frame_of(stored):
    """The inverse of `stored_columns`."""
    columns = {key[7:]: x for key, x in stored.items() if key.startswith("column ")}
    return pd.DataFrame(columns).replace("", None)


def wave(X, phase=0.0):
    return np.sin(5 * X.x + phase) + np.cos(4 * X.y + 2 * phase)


def type_g(**arguments):
    return st.TypeGFieldRegressor(random_state=0, **arguments)


def tables(rng):
    """Each name, with an estimator, X, y, and words that its summary must have."""
    n, gaussian = 220, st.MaternSPDERegressor
    X = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    a, b, noise = rng.uniform(-2, 2, n), rng.normal(size=n), rng.normal(size=n)
    y, level = wave(X) + 0.2 * noise, rng.integers(0, 3, n)

    soil = pd.Series(np.array(["clay", "peat", "sand"])[level]).mask(rng.random(n) < 0.1)
    plots = rng.integers(0, 150, n)
    table = X.assign(soil=soil, plot=[f"p{k}" for k in plots])
    values = y + level + rng.normal(0, 0.5, 150)[plots]
    yield "categories", type_g(), table, values, "3 levels"
    yield "gaussian_categories", gaussian(), table, values, "3 levels"
    table = X.assign(a=np.where(rng.random(n) < 0.2, np.nan, a), b=b)
    yield "gaps", type_g(), table, y + a + b, "with gaps"
    table = X.assign(a=a, b=b)
    yield "curves", type_g(), table, y + a**2 + b, "curved (chosen"
    yield "interactions", type_g(), table, y + 3 * (a > 0) * (b > 0), "interaction ("
    model = gaussian(effects={"a": "varying"})
    yield "varying", model, table, y + a * 3 * X.x, "varies across the map"
    values = wave(X) + 0.3 * np.exp(a) * noise
    yield "noise", type_g(), table, values, "depends on the covariates: yes"

    shared = wave(X) + 0.4 * noise
    outputs = np.c_[shared + b, 2 * shared + wave(X, 1) / 3, wave(X, 2) - shared, shared + a]
    outputs += rng.normal(0, 0.1, outputs.shape)
    outputs[rng.random(outputs.shape) < 0.2] = np.nan
    yield "conditional", gaussian(), table, outputs, "dependence: conditional"
    model = type_g(dependence="conditional")
    yield "type_g_conditional", model, table[:120], outputs[:120, :2], "dependence: conditional"

    table = X.assign(b=b, effort=rng.integers(2, 12, n))
    counts = rng.poisson(table.effort * np.exp(wave(X) / 2 + b / 3 + noise / 3))
    for family in ("poisson", "negative_binomial"):
        yield family, type_g(family=family, exposure="effort"), table, counts, ""
    successes = rng.binomial(table.effort, 1 / (1 + np.exp(-wave(X) - b)))
    yield "binomial", gaussian(family="binomial", exposure="effort"), table, successes, ""
    steady = np.rint(table.effort * (8 + 2 * y))
    for name, kind in (("rounded", type_g), ("gaussian_rounded", gaussian)):
        yield name, kind(family="count", exposure="effort"), table, steady, "family: rounded"
    both = np.c_[counts, steady]
    yield "two_counts", type_g(family="count", exposure="effort"), table[:100], both[:100], ""
    table = X.assign(soil=soil, b=b)
    yield "presence", st.MaternSPDEClassifier(), table, y + b + noise > 0, "3 levels"
    cover = np.array(["bog", "heath", "wood"])[np.digitize(y + noise / 2, [-0.7, 0.3])]
    yield "classes", st.MaternSPDEClassifier(), table, cover, "3 classes"

    model = st.RegressionKriging(LinearRegression(), type_g())
    yield "kriging", model, X.assign(a=a, b=b), y + a**2 + b, ""
    yield "windows", st.MovingWindowRegressor(gaussian(), window=0.6), table, y + level + b, ""

    # A stored model goes on reading these columns as its own release did.
    yield "digits", gaussian(), X.assign(zone=level.astype(str)), y + level, ""
    spaced = np.array(["clay", "clay ", "1.50"])[level]
    yield "spaces", gaussian(), X.assign(soil=spaced), y + level, "3 levels"
    swapped = pd.DataFrame({"latitude": 50 + 5 * X.y, "longitude": 8 * X.x})
    yield "latitude_first", gaussian(geometry="lonlat"), swapped, y, ""


def series(rng):
    """The same for data in time."""
    days = pd.date_range("2020-01-05", periods=52, freq="21D")
    X = pd.DataFrame(np.tile(rng.random((8, 2)), (52, 1)), columns=["x", "y"])
    X["day"], step = days.repeat(8), np.arange(52).repeat(8)
    moving = wave(X, 1.1 * step) / 2 + rng.normal(0, 0.1, len(X))
    y = (3 + 3 * X.x) * np.cos(2 * np.pi * step * 21 / 365.25) + step / 10 + moving
    yield "cycles", st.MaternSPDERegressor(time="day"), X, y, "harmonic(s)"
    yield "type_g_cycles", type_g(time="day"), X, y, "drift: yes"
    counts = rng.poisson(np.exp(y / 5))
    yield "counts_in_time", type_g(time="day", family="poisson"), X, counts, "harmonic(s)"
    numbers = X.assign(day=X.day.dt.strftime("%Y%m%d").astype(int))
    yield "compact_dates", st.MaternSPDERegressor(time="day"), numbers, moving, ""

    # Real stretches need a million rows, so the limits are lowered for this fit alone.
    with (
        mock.patch("sklearn_typeg._inference.gaussian.in_time._FOR_PARAMETERS", (3, 100)),
        mock.patch("sklearn_typeg._inference.gaussian.all_rows._UNCUT", 100_000),
        mock.patch("sklearn_typeg._inference.gaussian.all_rows._PER_STRETCH", 100_000),
    ):
        yield "stretches", st.MaternSPDERegressor(time="day"), X, moving, "stretches"


def new_rows(X):
    """Training rows, of which the later half are moved a little."""
    new = X.iloc[:: len(X) // N_NEW].iloc[:N_NEW].reset_index(drop=True)
    new.iloc[N_NEW // 2 :, 0] += 0.03
    return new


if __name__ == "__main__":
    folder, expected = Path(__file__).parent / f"format{FORMAT}" / "defaults", {}
    folder.mkdir()
    for cases in (tables, series):
        for name, model, X, y, words in cases(np.random.default_rng(0)):
            model.fit(X, y)
            assert not words or words in model.summary(standard_errors=False), name
            stored, new = pickle.dumps(model, protocol=4), new_rows(X)
            (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(stored, mtime=0))
            found = stored_columns(new) | results(model, new) | attributes(model)
            expected |= {f"{name}/{key}": value for key, value in found.items()}
    np.savez_compressed(folder / "expected.npz", **expected)
