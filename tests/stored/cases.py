"""The models that are stored in the present format, each with a check that it has its feature.

They are small: most have a coarse mesh, few draws, and no search beyond their own feature.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple
from unittest import mock

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import linalg, special
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression
from stored.results import dated_points

import sklearn_typeg as st
from sklearn_typeg._data.plots import SiteClusters
from sklearn_typeg._data.samples import Stacking
from sklearn_typeg._data.trend import Aliasing
from sklearn_typeg._fitted.conditional.gaps import GapPosterior
from sklearn_typeg._fitted.encoding import Encoding
from sklearn_typeg._fitted.outputs import OutputModels
from sklearn_typeg._fitting.gaussian import in_time
from sklearn_typeg._fitting.pilot import interactions
from sklearn_typeg._inference.data import Data
from sklearn_typeg._mesh.reference import Network, Scattered
from sklearn_typeg._terms.covariates import Covariate
from sklearn_typeg._terms.cycles import Cycle
from sklearn_typeg._terms.domain import Domain
from sklearn_typeg._terms.effects import Curve, Gaps, Levels, Slope, VaryingSlope
from sklearn_typeg._terms.hinges import HingeProduct
from sklearn_typeg._terms.interactions import Interactions
from sklearn_typeg._terms.lasting import SpatialField
from sklearn_typeg._terms.polygon_effects import PolygonEffects
from sklearn_typeg._terms.random_effects import SiteEffects
from sklearn_typeg._terms.series import LocalSeries, SharedSeries
from sklearn_typeg._terms.tails import Tails
from sklearn_typeg._terms.time import Time
from sklearn_typeg.datasets import make_field

BAY = [[(0, 0), (0.47, 0), (0.5, 0.7), (0.53, 0), (1, 0), (1, 1), (0, 1)]]
SMALL = {"mesh": 100, "nu": 1, "long_range": False, "anisotropy": False}
SEARCHED = {"mesh": "auto", "nu": None, "long_range": "auto", "anisotropy": "auto"}
"""The defaults that `SMALL` replaces."""


class Case(NamedTuple):
    """An estimator, its data, and a check of the fitted model."""

    name: str
    model: Any
    X: Any
    y: Any
    has_its_feature: Callable[[Any], Any]
    fit_arguments: Mapping[str, Any] = {}
    new: Any = None
    """The rows at which predictions are recorded, if not some near the training rows."""


def parts_of(value):
    """Every dataclass within a fitted estimator, except the terms and features that it lacks."""
    if isinstance(value, BaseEstimator):
        yield from parts_of(getattr(value, "_fitted", None))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from parts_of(item)
    elif is_dataclass(value) and not isinstance(value, type):
        if getattr(value, "wanted", True) and getattr(value, "is_present", True):
            yield value
        yield from parts_of([getattr(value, x.name) for x in fields(value) if x.name != "ready"])


def has(kind, condition=lambda part: True):
    """A check that a model has a part of this class which meets the condition."""
    return lambda model: any(isinstance(x, kind) and condition(x) for x in parts_of(model))


def strong(kind):
    """A check that a model has an effect of this class with a prior variance to itself."""
    return has(kind, lambda effect: any(effect.strong))


def every(*checks):
    return lambda model: all(check(model) for check in checks)


def family_is(name):
    return lambda model: model.family_ == name


def gaussian(**arguments):
    return st.MaternSPDERegressor(**SMALL | arguments)


def type_g(**arguments):
    return st.TypeGFieldRegressor(**SMALL | {"n_draws": 4, "random_state": 0} | arguments)


def matern(points, nu, rng, count=1):
    """Columns of a Matérn field of unit variance and unit scale."""
    lags = np.maximum(cdist(points, points), 1e-9)
    covariance = 2 ** (1 - nu) / special.gamma(nu) * lags**nu * special.kv(nu, lags)
    root = linalg.cholesky(covariance + 1e-8 * np.eye(len(points)), lower=True)
    return (root @ rng.standard_normal((len(points), count))).squeeze()


def wave(X, phase=0.0):
    return np.sin(5 * X.x + phase) + np.cos(4 * X.y + 2 * phase)


def sites(rng, n):
    return pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])


def estimators(rng):
    """The estimators of two outputs, with their less usual arguments."""
    X, y = make_field(44, n_outputs=2, kappa=5, rho=1, random_state=1)
    X = np.column_stack([X, np.arange(44) % 3])
    both = {"long_range": True, "anisotropy": True, "nugget": "correlated", "mesh": 150}

    def has_both(model):
        return model.long_range_ and model.anisotropy_ and model.nugget_correlation_[0, 1]

    model = gaussian(geometry="lonlat", replicate=2, **both)
    yield Case("replicates", model, X, y, every(has_both, has(Data, lambda x: x.n_replicates == 3)))
    model = type_g(dependence="general", **both)
    yield Case("general", model, X, y, every(has_both, lambda m: m.theta_[0]))
    model = type_g(noise=["gal", "normal"], construction="G2", replicate=2, dependence="triangular")
    tails = has(Tails, lambda x: x.laws == ("gal", "normal") and x.construction == "G2")
    yield Case("gal", model, X, y, tails)
    model = st.SPDESystemRegressor(mesh=150, noise_order=[1, 0])
    yield Case("system", model, X, y, lambda m: m.correlation_[0, 1])
    model = st.ConditionalMaternRegressor(interaction="shifted_bisquare", mesh=150)
    yield Case("conditional_matern", model, X, y, lambda m: np.any(m.shift_))
    model = st.MultivariateMaternRegressor(model="shifted", geometry="lonlat")
    yield Case("multivariate_matern", model, X, y, lambda m: np.any(m.shift_))
    model = st.SeasonalTrendRegressor(time=2, n_harmonics=1)
    days = np.column_stack([X[:, :2], rng.uniform(0, 365, 44)])
    yield Case("seasonal_trend", model, days, y, lambda m: m._fitted.n_harmonics == 1)


def fields_in_space(rng):
    """The features of the main field, and those of the normal family."""
    X, cube, wide = rng.random((160, 2)), rng.random((100, 3)), rng.random((400, 2))
    z, noise = matern(6 * X, 1, rng), rng.standard_normal(160)

    y = matern(7 * X, 2.2, rng) + 0.02 * noise
    yield Case("smooth", gaussian(**SEARCHED), X, y, lambda m: m.nu_ > 1.5)
    y = matern(2 * wide, 0.4, rng)
    yield Case("rough", gaussian(**SEARCHED), wide, y, lambda m: m.nu_ < 0.9)
    y = matern(X * [2, 14], 1, rng) + 0.1 * noise
    model = gaussian(anisotropy="auto")
    yield Case("anisotropy", model, X * [900, 3], y, lambda m: m.anisotropy_ratio_ > 100)
    y = matern(cube * [2, 2, 20], 1, rng) + 0.2 * noise[:100]
    model = gaussian(coords=[0, 1, 2], nu=0.5, mesh=300, anisotropy=True)
    yield Case("cube", model, cube, y, lambda m: m.anisotropy_ and len(m.axis_ranges_) == 3)
    y = np.sin(9 * X[:, 0]) + 0.2 * noise
    yield Case("line", gaussian(nu=1.5), X[:, :1], y, lambda m: len(m.axis_ranges_) == 1)
    y = matern(70 * wide, 1.5, rng) + 2 * matern(4 * wide, 2, rng)
    model = gaussian(mesh="auto", long_range="auto")
    yield Case("long_range", model, wide, y, lambda m: m.long_range_)
    wet = (np.abs(X[:, 0] - 0.5) > 0.03) | (X[:, 1] > 0.7)
    y = z + 0.2 * noise + 2 * np.sign(X[:, 0] - 0.5) * np.maximum(0.7 - X[:, 1], 0)
    yield Case("domain", gaussian(domain=BAY, mesh="auto"), X[wet], y[wet], has(Domain))

    y = z + 0.2 * rng.standard_t(2, 160)
    yield Case(
        "tails", type_g(**SEARCHED), X, y, lambda m: np.isfinite([m.eta_, m.nugget_eta_]).all()
    )
    y = np.exp(z + 0.2 * noise)
    yield Case("warp", type_g(), X, y, lambda m: m.warp_.bends)
    yield Case("log", gaussian(warp="log"), X, y, lambda m: m.warp_.bends)
    y = (z + 0.5 * noise) * np.exp(3 * X[:, 0])
    yield Case("local_scale", type_g(), X, y, lambda m: m.local_scale_)
    y = np.maximum(z + 0.2 * noise - np.median(z), 0)
    yield Case("bounds", type_g(), X, y, lambda m: m.bounds_ == (0, None))
    y, limits = z + 0.2 * noise, np.quantile(z, rng.choice([0.1, 0.3], 160))
    flags, is_censored = {"censored": -1 * (y < limits)}, has(Data, lambda x: x.censored.any())
    yield Case("censored", type_g(), X, np.maximum(y, limits), is_censored, flags)
    errors, has_errors = {"y_err": rng.uniform(0.05, 0.3, 160)}, has(Data, lambda x: x.known.any())
    yield Case("known_errors", gaussian(), X, y, has_errors, errors)


def effects(rng):
    """The effects of covariates, and the wrappers that pass them on."""
    n, X = 220, sites(rng, 220)
    a, b, noise = rng.uniform(-2, 2, n), rng.normal(size=n), rng.normal(size=n)
    y, level, plots = wave(X) + 0.2 * noise, rng.integers(0, 3, n), rng.integers(0, 150, n)
    soil = pd.Series(np.array(["clay", "peat", "sand"])[level]).mask(rng.random(n) < 0.1)

    table = X.assign(soil=soil, plot=[f"p{k}" for k in plots], treated=plots % 2)
    values = y + level + rng.normal(0, 0.5, 150)[plots] + plots % 2
    held = has(Covariate, lambda x: x.is_sparse)
    yield Case("levels", type_g(), table, values, every(strong(Levels), held))
    table = table.assign(soil=pd.Categorical(soil, ["sand", "clay", "peat"]))
    declared = has(Covariate, lambda x: x.declared)
    model, fixed = gaussian(effects={"soil": "fixed"}), has(Levels, lambda x: not x.shrunk)
    yield Case("fixed_levels", model, table, values, every(fixed, held, declared))
    missing = rng.random(n) < 0.2
    table = X.assign(a=np.where(missing, np.nan, a), b=a + b)
    imputed = has(Covariate, lambda x: x.imputation)
    yield Case("gaps", gaussian(), table, y + a + b + 3 * missing, every(strong(Gaps), imputed))

    table = X.assign(a=a, b=b)
    plain = every(has(Slope, lambda x: not x.shrunk), has(Aliasing))
    yield Case("slopes", gaussian(), table.assign(total=a + b), y + a + b, plain)
    yield Case("curves", type_g(), table, y + a**2 + b, strong(Curve))
    # With so few rows the smooth interactions would take up a step, so none are sought.
    model, values = gaussian(effects="auto"), y + 2 * (a > 0) * (b > 0) + 2 * (a > 0) * (level == 1)
    step = has(HingeProduct, lambda x: all(hinge.level is None for hinge in x.hinges))
    by_level = has(HingeProduct, lambda x: any(hinge.level is not None for hinge in x.hinges))
    with mock.patch.object(interactions, "interacting", return_value=[]):
        yield Case(
            "sharp_interactions", model, table.assign(soil=soil), values, every(step, by_level)
        )
    model, values = gaussian(effects="auto"), y + 2 * np.sin(a + b)
    yield Case("smooth_interactions", model, table[:120], values[:120], has(Interactions))
    model = gaussian(effects={"a": "varying"})
    yield Case("varying", model, table[:120], (y + 3 * a * X.x)[:120], strong(VaryingSlope))
    values, in_nugget = (
        wave(X) + 0.3 * np.exp(a) * noise,
        has(Encoding, lambda x: x.noise is not None),
    )
    yield Case("nugget_effects", type_g(), table, values, in_nugget)

    model, values = st.RegressionKriging(LinearRegression(), type_g()), np.exp((y + a + b) / 2)
    yield Case("kriging", model, table, values, lambda m: m.field_.warp_.bends)
    clustered = sites(rng, 22).to_numpy().repeat(10, axis=0) + rng.normal(0, 0.001, (n, 2))
    table = table.assign(x=clustered[:, 0], y=clustered[:, 1])
    model = st.RegressionKriging(LinearRegression(), gaussian())
    yield Case("kriging_in_plots", model, table, wave(table) + a + 0.2 * noise, has(SiteClusters))
    model, table = st.MovingWindowRegressor(gaussian(), window=0.6), X.assign(soil=soil, b=b)
    yield Case(
        "windows", model, table, y + level + b, every(has(Levels), lambda m: len(m.estimators_) > 1)
    )

    # A stored model goes on reading these columns as its own release did.
    yield Case("digits", gaussian(), X.assign(zone=level.astype(str)), y + level, has(Levels))
    table = X.assign(soil=np.array(["clay", "clay ", "1.50"])[level])
    yield Case("spaces", gaussian(), table, y + level, has(Covariate, lambda x: len(x.levels) == 2))
    table = pd.DataFrame({"latitude": 50 + 5 * X.y, "longitude": 8 * X.x})
    swapped = has(Encoding, lambda x: list(x.roles.coords) == [1, 0])
    yield Case("latitude_first", gaussian(geometry="lonlat"), table, y, swapped)


def outputs(rng):
    """The forms of dependence between outputs."""
    X = sites(rng, 120).assign(a=rng.normal(size=120))
    shared = wave(X) + 0.4 * rng.normal(size=120)
    y = np.c_[shared, 2 * shared + wave(X, 1) / 3, wave(X, 2) - shared, shared + X.a]
    y += rng.normal(0, 0.1, y.shape)
    y[rng.random(y.shape) < 0.2] = np.nan

    conditional = every(has(GapPosterior), lambda m: m.dependence_ == "conditional")
    yield Case("conditional", gaussian(), X, pd.DataFrame(y, columns=[*"pqrs"]), conditional)
    # Here each output comes in a row of its own.
    y = np.vstack([y[:, :2] * [1, np.nan], y[:, :2] * [np.nan, 1]])
    rows = ~np.isnan(y).all(axis=1)
    X, y, stacked = pd.concat([X, X])[rows], y[rows], has(Stacking)
    yield Case("stacked", gaussian(dependence="triangular"), X, y, stacked)
    yield Case(
        "type_g_conditional", type_g(dependence="conditional"), X, y, every(conditional, stacked)
    )
    X = rng.random((40, 2))
    y = matern(X * [2, 10], 1, rng, 9) + 0.2 * rng.standard_normal((40, 9))
    model = gaussian(dependence="diagonal", anisotropy="auto", mesh=60)
    yield Case("nine_outputs", model, X, y, has(OutputModels, lambda x: x.n_shared))


def families(rng):
    """Counts, amounts, shares and classes."""
    n = 120
    X = sites(rng, n).assign(b=rng.normal(size=n), effort=rng.integers(2, 12, n))
    noise, mean = rng.normal(size=n), wave(X) / 2 + X.b / 3
    counts = rng.poisson(X.effort * np.exp(mean + noise / 3))
    steady = np.rint(X.effort * (8 + 2 * wave(X) + 0.4 * noise))
    amounts = rng.gamma(2 * rng.poisson(X.effort * np.exp(mean) / 4), 1.0)
    for name, estimator, family, y in [
        ("poisson", gaussian, "poisson", counts),
        ("negative_binomial", type_g, "negative_binomial", counts),
        ("binomial", gaussian, "binomial", rng.binomial(X.effort, special.expit(2 * mean))),
        ("rounded", type_g, "count", steady),
        ("tweedie", gaussian, "tweedie", amounts),
    ]:
        yield Case(name, estimator(family=family, exposure="effort"), X, y, family_is(name))
    model = gaussian(family="delta", exposure="effort")
    yield Case("delta", model, X, amounts, every(family_is("delta"), lambda m: m.presence_))
    model, y = gaussian(family="count", exposure="effort"), np.c_[counts, steady]
    yield Case(
        "two_counts", model, X, y, lambda m: [*m.family_] == ["negative_binomial", "rounded"]
    )

    X = X.drop(columns="effort")
    y = np.clip(1.4 * special.expit(2 * mean + noise / 2) - 0.2, 0, 1)
    yield Case("beta", gaussian(family="beta"), X, y, lambda m: m.lower_cut_ < m.upper_cut_)
    model = st.MaternSPDEClassifier(**SMALL)
    yield Case("presence", model, X, 2 * mean + noise > 0, lambda m: len(m.classes_) == 2)
    y = np.array(["bog", "heath", "wood"])[np.digitize(2 * mean + noise / 2, [-0.7, 0.3])]
    yield Case("classes", st.MaternSPDEClassifier(**SMALL), X, y, lambda m: len(m.classes_) == 3)


def polygons(rng):
    """Rows that are polygons, alone and beside points."""
    corners = np.mgrid[:6, :6].reshape(2, -1).T / 6
    centres = pd.DataFrame(corners + 1 / 12, columns=["x", "y"])
    boxes = shapely.box(*(1000 * np.c_[corners, corners + 1 / 6]).T)
    X = gpd.GeoDataFrame({"people": rng.integers(20, 90, 36)}, geometry=boxes, crs=3857)
    y = rng.poisson(X.people * np.exp(wave(centres) / 2 + rng.normal(0, 0.3, 36)))
    model = gaussian(family="poisson", exposure="people")
    yield Case("polygon_effects", model, X, y, has(PolygonEffects))

    points = sites(rng, 40)
    X = gpd.GeoDataFrame(geometry=np.r_[boxes, shapely.points(1000 * points.to_numpy())], crs=3857)
    y = np.r_[wave(centres) + rng.normal(0, 0.05, 36), wave(points) + rng.normal(0, 0.4, 40)]
    two_nuggets = has(Encoding, lambda x: x.polygon_noise is not None)
    yield Case("polygons_and_points", type_g(), X, y, two_nuggets)


def terms_in_time(rng):
    """The latent terms of a field in time, without a mesh and with one."""
    meshless = {"time": 2, "mesh": "auto"}
    network = np.array([[*site, t] for site in rng.random((14, 2)) for t in range(13)])
    scattered = rng.random((210, 3)) * [1, 1, 13]
    survey = np.c_[rng.random((180, 2)), np.arange(180) % 6]
    new = rng.random((6, 3)) * [1, 1, 20]
    new[0], new[1, 2] = [*network[0, :2], 14], 2

    def values(X):
        cycle = 3 * X[:, 1] * np.cos(np.pi * X[:, 2] / 2)
        return np.sin(4 * X[:, 0] + X[:, 2] / 3) + cycle + rng.normal(0, 0.1, len(X))

    held = {"lasting_sigma": 0.3, "site_std": 0.1, "local_std": 0.2, "shared_std": 0.2}
    arguments = meshless | {"period": 4, "fixed": held}
    shared = has(SharedSeries, lambda x: x.steps is None)
    terms = every(shared, *map(has, (SpatialField, SiteEffects, LocalSeries, Cycle)))
    in_network = has(Network, lambda x: x.metric is not None)
    for name, model, X, check in [
        ("network", gaussian(anisotropy=True, **arguments), network, in_network),
        ("scattered", gaussian(**arguments), scattered, has(Scattered)),
        (
            "type_g_network",
            type_g(local_scale=True, **arguments),
            network,
            lambda m: m.local_scale_,
        ),
    ]:
        yield Case(name, model, X, values(X), every(terms, check), new=new)

    model = gaussian(fixed={"shared_std": 0.5}, **meshless)
    own_steps = has(SharedSeries, lambda x: x.steps is not None)
    yield Case("survey", model, survey, values(survey), own_steps, new=new)
    y = rng.gamma(2 * rng.poisson(np.exp(values(survey) / 3)), 1.0)
    model, by_year = gaussian(family="tweedie", **meshless), has(Levels, lambda x: not x.shrunk)
    yield Case("yearly_levels", model, survey, y, by_year, new=survey[:8] * [0.9, 1, 1])

    places = rng.random((30, 2))
    places = places[np.abs(places[:, 0] - 0.5) > 0.05]
    rows = np.array([[*site, day] for day in (0, 1, 2, 5) for site in places])
    X, y = (
        dated_points(rows),
        np.exp(np.sin(4 * rows[:, 0] + rows[:, 2] / 3) + rng.normal(0, 0.1, len(rows))),
    )
    new = dated_points(np.array([[*places[0], 3], [0.2, 0.8, 1], [0.7, 0.1, 9]])).to_crs(3857)
    arguments = {"time": "day", "domain": BAY, "fixed": {"lasting_sigma": 0.3, "site_std": 0.1}}
    on_a_mesh = has(Time, lambda x: not x.meshless)
    check = every(on_a_mesh, has(Domain), has(SpatialField), has(SiteEffects), lambda m: m.crs_)
    trend, field = st.SeasonalTrendRegressor(), gaussian(warp="auto", **arguments)
    for name, model in [
        ("type_g_on_a_mesh", type_g(local_scale=True, **arguments)),
        ("kriging_in_time", st.RegressionKriging(trend, field, cv=2)),
        ("windows_in_time", st.MovingWindowRegressor(gaussian(**arguments))),
    ]:
        yield Case(name, model, X, y, check, new=new)


def long_series(rng):
    """Cycles, a drift, and series that are cut into stretches."""
    days, step = pd.date_range("2020-01-05", periods=52, freq="21D"), np.arange(52).repeat(8)
    X = pd.concat([sites(rng, 8)] * 52, ignore_index=True).assign(day=days.repeat(8))
    changing = wave(X, 1.1 * step) / 2 + rng.normal(0, 0.1, len(X))
    y = (3 + 3 * X.x) * np.cos(2 * np.pi * step * 21 / 365.25) + step / 10 + changing
    dated = {"time": "day", "mesh": "auto"}

    cycle = has(Cycle, lambda x: np.isfinite(x.period))
    drift = has(Cycle, lambda x: np.isinf(x.period))
    yield Case("cycles", gaussian(**dated), X, y, every(cycle, drift))
    model, counts = gaussian(family="poisson", **dated), rng.poisson(np.exp(y / 5))
    yield Case("counts_in_time", model, X, counts, every(cycle, family_is("poisson")))

    # Real stretches need a million rows, so the limits are lowered while these are fitted.
    limits = {"_UNCUT": 100_000, "_PER_STRETCH": 100_000, "_MOST": 1_500_000}
    is_cut = has(Time, lambda x: x.cuts is not None)
    with mock.patch.multiple(in_time, _FOR_PARAMETERS=(3, 100), **limits):
        yield Case("stretches", gaussian(**dated), X, changing, is_cut)
        yield Case("type_g_stretches", type_g(**dated), X, changing, is_cut)


def cases():
    """Every case. Fit each before taking the next, since some patch the package until then."""
    in_space = estimators, fields_in_space, effects, outputs, families, polygons
    for group in (*in_space, terms_in_time, long_series):
        yield from group(np.random.default_rng(0))
