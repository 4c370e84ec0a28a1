"""What is recorded of a stored model, and how. The writer and the tests both use this."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import sklearn_typeg as st

N_LEFT_OUT = 8


def windows(folder):
    """The estimator whose checkpoints each format has."""
    inner, trend = st.MaternSPDERegressor(mesh=60), st.SeasonalTrendRegressor(n_harmonics=0)
    return st.MovingWindowRegressor(
        inner, window=0.5, min_samples=9, trend=trend, checkpoint_dir=folder
    )


def predictions(model, X):
    """The means, and the standard deviations if the model has any."""
    if isinstance(model, st.SeasonalTrendRegressor):
        return model.predict(X)
    return np.array(model.predict(X, return_std=True))


def marginal_results(model, X):
    """The predictions for each row alone, and their terms, by name."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if isinstance(model, st.MaternSPDEClassifier):
            found = {"probabilities": model.predict_proba(X), "classes": model.predict(X)}
        elif isinstance(model, st.SeasonalTrendRegressor):
            found = {"mean": model.predict(X)}
        else:
            law, field = (model.predict_distribution(X, noisy) for noisy in (True, False))
            found = {
                "moments": predictions(model, X),
                "field": np.array([field.mean(), field.std()]),
                "interval": np.array(law.interval(0.9)),
            }
        terms = model.predict_terms(X) if hasattr(model, "predict_terms") else {}
    return _as_arrays(found | {f"term {name}": term for name, term in terms.items()})


def joint_results(model, X):
    """A regressor's covariance between the rows, and its first leave-one-out predictions."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = {"covariance": model.predict(X, return_cov=True)[1]}
    # A type G model's leave-one-out runs new chains.
    if not isinstance(getattr(model, "field_", model), st.TypeGFieldRegressor):
        left_out = model.loo_distribution()
        found["left_out"] = np.array([left_out.mean(), left_out.std()])[:, :N_LEFT_OUT]
    return found


def results(model, X):
    """All the predictions that are recorded from format 4 on, by name."""
    found = marginal_results(model, X)
    is_joint = "moments" in found and not isinstance(model, st.MovingWindowRegressor)
    return found | (joint_results(model, X) if is_joint else {})


def attributes(model):
    """The fitted attributes that are numbers or text, including those that are properties."""
    model, plain = getattr(model, "field_", model), (float, int, str, np.generic, np.ndarray)
    names = [name for name in dir(model) if name.endswith("_") and not name.startswith("_")]
    fitted = {name: getattr(model, name, None) for name in names}
    return _as_arrays({name: x for name, x in fitted.items() if isinstance(x, plain)})


def _as_arrays(values):
    """The values as arrays that NumPy can save without pickling."""
    arrays = {name: np.asarray(x) for name, x in values.items()}
    return {name: x.astype(str) if x.dtype == object else x for name, x in arrays.items()}


def stored_rows(X):
    """An array or a frame as plain arrays, in which empty text marks a missing label."""
    if isinstance(X, np.ndarray):
        return {"X": X}
    stored = {}
    if isinstance(X, gpd.GeoDataFrame):
        shapes = shapely.to_wkb(X.geometry.to_numpy(), hex=True).astype(str)
        stored, X = {"shapes": shapes, "epsg": X.crs.to_epsg()}, X.drop(columns="geometry")
    for name, x in X.items():
        is_text = x.dtype.kind == "O"
        stored[f"column {name}"] = x.fillna("").to_numpy(str) if is_text else x.to_numpy()
    return stored


def rows_of(stored):
    """The inverse of `stored_rows`."""
    if "X" in stored:
        return stored["X"]
    columns = {key[7:]: x for key, x in stored.items() if key.startswith("column ")}
    X = pd.DataFrame(columns).replace("", None)
    if "shapes" not in stored:
        return X
    shapes = shapely.from_wkb(stored["shapes"].astype(object))
    return gpd.GeoDataFrame(X, geometry=shapes, crs=int(stored["epsg"]))


def dated_points(rows):
    """Rows of longitude, latitude and day as a GeoDataFrame."""
    days = np.datetime64("2020-01-01") + rows[:, 2].astype("timedelta64[D]")
    return gpd.GeoDataFrame({"day": days}, geometry=gpd.points_from_xy(*rows[:, :2].T), crs=4326)


def count_results(model, X):
    """What format 3 recorded of its models of counts and classes."""
    if isinstance(model, st.MaternSPDEClassifier):
        return model.predict_proba(X)
    predicted = model.predict_distribution(X)
    return [predicted.mean(), predicted.std(), predicted.cdf(3)]
