"""Whether reported slopes, tests, bands and forecasts are honest, on simulations with known truth.

Usage: python benchmarks/calibration.py [part ...], with the parts named at the end of this file.
Every model has default arguments. SKLEARN_TYPEG_DATA_SETS overrides each row's data sets.
"""

import os
import warnings

import numpy as np
import pandas as pd
from common import main, show
from joblib import Parallel, delayed
from scipy import special
from scipy.spatial.distance import cdist

from sklearn_typeg import (
    MaternSPDEClassifier,
    MaternSPDERegressor,
    MultivariateMaternRegressor,
    TypeGFieldRegressor,
)
from sklearn_typeg.maps import aggregate

DATA_SETS = int(os.environ.get("SKLEARN_TYPEG_DATA_SETS", "0"))
SLOPES = {
    "measurements": (0.15, 0.33),
    "skewed": (0.15, 0.33),
    "censored": (0.18, 0.38),
    "counts": (0.19, 0.38),
    "presence": (0.55, 0.8),
}
"""By kind of y: the true slopes of a noisy and of a smooth covariate, near 3 standard errors."""
CURVES = {
    "hump": lambda u: -6 * (u - 0.5) ** 2,
    "saturating": lambda u: 2 * np.tanh(3 * u),
    "wave": lambda u: 0.7 * np.sin(6 * u),
    "nearly straight": lambda u: u + 0.5 * u**2,
}


def fields(rng, sites, count=1, range_=0.3, nu=1):
    """Independent Matérn fields of variance one, with nu = 1 or 1/2, as columns."""
    lags = np.sqrt(8 * nu) * cdist(sites, sites) / range_ + 1e-9
    correlation = lags * special.k1(lags) if nu == 1 else np.exp(-lags)
    root = np.linalg.cholesky(correlation + 1e-8 * np.eye(len(sites)))
    return root @ rng.normal(size=(len(sites), count))


def autoregression(innovations, phi):
    """Series of variance one down the rows."""
    series = innovations.copy()
    for t in range(1, len(series)):
        series[t] = phi * series[t - 1] + np.sqrt(1 - phi**2) * series[t]
    return series


def survey(rng, n):
    X = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    return X, fields(rng, X.to_numpy(), 5).T


def network(rng, n_stations, times):
    """The rows, by time and then station, and a field in time with noise."""
    sites = rng.random((n_stations, 2))
    X = pd.DataFrame(np.tile(sites, (len(times), 1)), columns=["x", "y"])
    field = autoregression(fields(rng, sites, len(times)).T, 0.5).ravel()
    return X.assign(t=np.repeat(times, n_stations)), 0.7 * field + rng.normal(0, 0.3, len(X))


def fitted(kind, X, predictor, rng):
    """The default model of this kind of y, and the factor from the predictor to its slopes."""
    model, y = TypeGFieldRegressor(random_state=0), predictor + rng.normal(0, 0.5, len(X))
    if kind == "counts":
        return model.set_params(family="poisson").fit(X, rng.poisson(np.exp(1 + predictor))), 1
    if kind == "presence":
        return MaternSPDEClassifier().fit(X, rng.random(len(X)) < special.expit(predictor)), 1
    if kind == "skewed":  # Under a warp, a slope is in the units of y at its median.
        return model.fit(X, np.exp(0.7 * y)), 0.7 * np.exp(0.7 * np.median(y))
    return model.fit(X, np.maximum(y, np.quantile(y, 0.35)) if kind == "censored" else y), 1


def judged(model, slopes, factor=1):
    """Each covariate's errors and tests. The design of one is its name without the last digit."""
    summary = model.summary(standard_errors=False)
    table = pd.DataFrame(summary.coefficients).merge(pd.DataFrame(summary.tests))
    truth = factor * table["term"].map(slopes).fillna(0)
    return pd.DataFrame(
        {
            "design": table["term"].str[:-1],
            "coverage": (table["lower"] <= truth) & (truth <= table["upper"]),
            "bias": (table["estimate"] / truth - 1).where(truth > 0),
            "true z": (truth / table["std_error"]).where(truth > 0),
            "false alarms": (table["p_value"] < 0.05).where(truth == 0),
        }
    ).astype({"false alarms": float})


def covered(model, X, y):
    lower, upper = model.predict_distribution(X).interval(0.9)
    return np.mean((lower <= y) & (y <= upper))


def repeated(count, simulation, *arguments):
    """The results of a simulation for each of `count` seeds, without its warnings."""

    def quietly(seed):
        with warnings.catch_warnings(action="ignore"):
            return simulation(np.random.default_rng(seed), *arguments)

    return Parallel(-1)(delayed(quietly)(seed) for seed in range(DATA_SETS or count))


def in_space(rng, kind):
    X, (field, *smooth) = survey(rng, 200)
    X = X.assign(**{f"noise{k}": rng.normal(size=200) for k in range(4)})
    X = X.assign(**{f"smooth{k}": x for k, x in enumerate(smooth)})
    slopes = {
        f"{x}{k}": slope for x, slope in zip(("noise", "smooth"), SLOPES[kind]) for k in (0, 1)
    }
    model, factor = fitted(kind, X, field + X[[*slopes]].to_numpy() @ [*slopes.values()], rng)
    return judged(model, slopes, factor)


def slopes():
    """200 sites. Each design has two covariates with a slope, and two without."""
    tables = {
        kind: pd.concat(repeated({"presence": 150, "censored": 180}.get(kind, 60), in_space, kind))
        for kind in SLOPES
    }
    show(
        "95% intervals of slopes",
        pd.concat({k: x.groupby("design").mean() for k, x in tables.items()}),
    )


def in_plots(rng, kind):
    X, (field, *_) = survey(rng, 600)
    plot = np.arange(600) % 150
    X = X.assign(**{f"by plot{k}": rng.normal(size=150)[plot] for k in range(4)})
    X = X.assign(plot=pd.Categorical(plot), useless=pd.Categorical(rng.permutation(plot)))
    slopes = {f"by plot{k}": 0.26 for k in (0, 1)}
    y = 0.7 * field + rng.normal(size=150)[plot] + X[[*slopes]].to_numpy() @ [*slopes.values()]
    model, _ = fitted(kind, X, y, rng)
    tests = pd.DataFrame(model.summary(standard_errors=False).tests).set_index("term")
    return judged(model, slopes).assign(**{"useless category": tests["p_value"]["useless"] < 0.05})


def plots():
    """150 plots of four rows, as a category. The covariates are constant in each plot."""
    tables = {x: pd.concat(repeated(60, in_plots, x)) for x in ("measurements", "counts")}
    show("95% intervals of slopes", {k: x.mean(numeric_only=True) for k, x in tables.items()})


def in_time(rng, design):
    """Covariates that are constant at each station, or that all stations share at each step."""
    by_station = design == "by station"
    X, y = network(rng, *((50, np.arange(12)) if by_station else (10, np.arange(50))))
    unit = np.tile(np.arange(50), 12) if by_station else X["t"].to_numpy()
    X = X.assign(**{f"{design}{k}": rng.normal(size=50)[unit] for k in range(4)})
    slopes = {f"{design}{k}": 0.7 for k in (0, 1)}
    own = 1.2 * autoregression(rng.normal(size=50), 0 if by_station else 0.3)[unit]
    y, train = y + own + X[[*slopes]].to_numpy() @ [*slopes.values()], unit < 30
    model = TypeGFieldRegressor(time="t", random_state=0).fit(X[train], y[train])
    return judged(model, slopes).assign(**{"new rows": covered(model, X[~train], y[~train])})


def networks():
    """30 stations or steps in the fit, and 20 new ones."""
    tables = [x for design in ("by station", "by step") for x in repeated(200, in_time, design)]
    show("95% intervals of slopes, and 90% of new rows", pd.concat(tables).groupby("design").mean())


def far_forecast(rng, design):
    weeks = pd.date_range("2022-01-03", periods=52, freq="7D") + pd.Timedelta(
        days=rng.integers(365)
    )
    X, y = network(rng, 8, weeks if design == "half a year" else np.arange(80))
    steps = np.arange(len(X) // 8)
    series = {
        "quick series": lambda: autoregression(rng.normal(size=80), 0.5),
        "slow series": lambda: 2 * autoregression(rng.normal(size=80), 0.97),
        "drift": lambda: 0.08 * steps + 0.5 * autoregression(rng.normal(size=80), 0.5),
        "half a year": lambda: -10 * np.cos(2 * np.pi * weeks.day_of_year.to_numpy() / 365.25),
    }[design]()
    y, share = y + series.repeat(8), steps.repeat(8) / len(steps)
    model = MaternSPDERegressor(time="t").fit(X[share < 0.5], y[share < 0.5])
    found = model.predict_distribution(X[share >= 0.75])
    return {
        "coverage": covered(model, X[share >= 0.75], y[share >= 0.75]),
        "CRPS": found.crps(y[share >= 0.75]).mean(),
    }


def varying_cycle(rng):
    X, y = network(rng, 50, np.arange(36))
    size = 8 + 3 * np.tile(fields(rng, X[["x", "y"]][:50].to_numpy(), range_=0.6)[:, 0], 36)
    y, train = y + size * np.cos(np.pi * X["t"].to_numpy() / 6), np.tile(np.arange(50), 36) < 15
    model = MaternSPDERegressor(time="t", period=12).fit(X[train], y[train])
    crps = model.predict_distribution(X[~train]).crps(y[~train]).mean()
    return {"coverage": covered(model, X[~train], y[~train]), "CRPS": crps}


def forecasts():
    """The fit has the first half of a series, and the last quarter is forecast."""
    designs = "quick series", "slow series", "drift", "half a year"
    table = {x: pd.DataFrame(repeated(150, far_forecast, x)).mean() for x in designs}
    table["a varying cycle at new stations"] = pd.DataFrame(repeated(40, varying_cycle)).mean()
    show("90% intervals", table)


def curve(rng, shape, kind):
    X, (field, *_) = survey(rng, 300)
    X["u"] = np.append(rng.random(200), rng.uniform(1, 1.3, 100))
    effect = CURVES[shape](X["u"].to_numpy())
    model, _ = fitted(kind, X[:200], (0.7 * field + effect)[:200], rng)
    mean, std = model.predict_terms(X)["u"]
    inside = np.abs(mean - effect + effect[:200].mean()) < special.ndtri(0.95) * std
    row = {"band": inside[:200].mean(), "band beyond": inside[200:].mean()}
    if kind == "measurements":
        y = (0.7 * field + effect)[200:] + rng.normal(0, 0.5, 100)
        row["new rows beyond"] = covered(model, X[200:], y)
    return row


def curves():
    """200 sites, and new ones up to 30% beyond the covariate's range."""
    designs = [(shape, "measurements") for shape in CURVES] + [("hump", x) for x in [*SLOPES][2:]]
    show("90% bands", {x: pd.DataFrame(repeated(50, curve, *x)).mean() for x in designs})


def left_out(rng, design):
    X, (y, *_) = survey(rng, 700)
    if design == "60 levels":
        level = rng.integers(60, size=700)
        X, y = X.assign(plot=pd.Categorical(level)), y + rng.normal(size=60)[level]
    else:
        covariates = pd.DataFrame(rng.random((700, 8))).add_prefix("u")
        X, y = X.join(covariates), y + CURVES["wave"](covariates.to_numpy()).sum(axis=1)
    y = y + rng.normal(0, 0.5, 700)
    model = TypeGFieldRegressor(random_state=0).fit(X[:200], y[:200])
    new = model.predict_distribution(X[200:]).crps(y[200:]).mean()
    return {"left out": model.loo_distribution().crps(y[:200]).mean(), "new rows": new}


def leaving_out():
    """200 rows in the fit, and 500 new ones."""
    table = pd.DataFrame(
        {x: pd.DataFrame(repeated(20, left_out, x)).mean() for x in ("60 levels", "8 curves")}
    )
    show("CRPS", table.T.assign(ratio=table.loc["left out"] / table.loc["new rows"]))


def stock(rng, kind, n_years=6, n_hauls=150):
    """The cells of each year, some hauls, their catches, and each year's true mean density.

    Hauls are likelier towards one side of the map, which changes from year to year.
    """
    axis = (np.arange(25) + 0.5) / 25
    cells = np.array([(a, b) for a in axis for b in axis])
    lasting, habitat, *yearly = fields(rng, cells, 2 + 2 * n_years, 0.25).T
    level, year = rng.normal(0, 0.5, (n_years, 1)), np.repeat(np.arange(n_years), n_hauls)
    angles = rng.uniform(0, 2 * np.pi, n_years)
    effort = special.softmax(2.5 * np.c_[np.cos(angles), np.sin(angles)] @ cells.T, axis=1)
    cell = np.concatenate([rng.choice(len(cells), n_hauls, p=p) for p in effort])
    predictor = level + 1.1 * lasting + 0.6 * np.array(yearly[:n_years])
    if kind == "Tweedie":
        density = 10 * np.exp(predictor)
        root = np.sqrt(density[year, cell])
        catch = 4 * root * rng.standard_gamma(rng.poisson(root / 4))
    elif kind == "counts":
        density = np.exp(predictor)
        catch = rng.poisson(density[year, cell] * rng.gamma(1, 1, len(cell)))
    elif kind == "shares":
        density = special.expit(predictor - 1)
        catch = rng.beta(4 * density[year, cell], 4 * (1 - density[year, cell]))
    elif kind == "measurements":
        density = 10 * np.exp(predictor)
        catch = density[year, cell] * rng.lognormal(-0.32, 0.8, len(cell))
    else:
        present = special.expit(level + 1.5 * habitat + 0.7 * np.array(yearly[n_years:]))
        amount = 10 * np.exp(0.7 * level + 0.5 * (lasting + habitat + np.array(yearly[:n_years])))
        density, noise = present * amount, rng.lognormal(-0.32, 0.8, len(cell))
        catch = (rng.random(len(cell)) < present[year, cell]) * amount[year, cell] * noise
    grid = pd.DataFrame(np.tile(cells, (n_years, 1)), columns=["x", "y"])
    hauls = pd.DataFrame(cells[cell] + rng.normal(0, 0.002, (len(cell), 2)), columns=["x", "y"])
    grid["year"] = np.repeat(np.arange(n_years), len(cells))
    return grid, hauls.assign(year=year), catch, density.mean(axis=1)


def yearly_index(rng, kind, family):
    grid, hauls, catch, truth = stock(rng, kind)
    model = TypeGFieldRegressor(time="year", family=family, random_state=0).fit(hauls, catch)
    found = aggregate(model, grid, by="year", statistic="mean", n_draws=400, random_state=0)
    plain = np.bincount(hauls["year"], catch) / np.bincount(hauls["year"])
    table = found.to_frame().assign(truth=truth, plain=plain, delta=model.family_ == "delta")
    logs = np.log(table[["mean", "truth"]])
    return table.join((logs - logs.mean()).add_prefix("centred "))


def index_scores(table):
    errors = np.log(table[["mean", "plain"]].div(table["truth"], axis=0)) ** 2
    return {
        "slope": np.polyfit(table["centred truth"], table["centred mean"], 1)[0],
        "coverage": table["truth"].between(table["lower"], table["upper"]).mean(),
        "bias": (table["mean"] / table["truth"]).mean() - 1,
        "RMSE over the plain mean's": np.sqrt(errors["mean"].mean() / errors["plain"].mean()),
        "delta fits": table["delta"].mean(),
    }


def indices():
    """Surveys of six years, with 150 hauls in each, of which about half are empty."""
    families = (None, "tweedie", "delta")
    show_indices([(kind, family) for kind in ("Tweedie", "delta") for family in families])


def other_indices():
    """The same surveys, of values whose yearly levels are a shared series."""
    show_indices([("counts", "count"), ("shares", "beta"), ("measurements", None)])


def show_indices(kinds_and_families):
    table = {
        (kind, family or "default"): index_scores(
            pd.concat(repeated(30, yearly_index, kind, family))
        )
        for kind, family in kinds_and_families
    }
    show("The log index against the log truth, and 95% intervals", table)


def moving_stock(rng):
    """A round stock that moves east by a twentieth of the map a year, as the hauls move west."""

    def density(rows):
        distance = np.hypot(rows["x"] - 0.4 - 0.05 * rows["year"], rows["y"] - 0.5).to_numpy()
        return levels[rows["year"]] * np.exp(-((distance / 0.28) ** 2))

    def easting(draws, rows, weights):
        return rows["x"].to_numpy() @ draws / draws.sum(axis=0)

    levels, year = 35 * rng.lognormal(0, 0.35, 5), np.repeat(np.arange(5), 120)
    hauls = pd.DataFrame({"x": rng.beta(1, 0.8 + 0.3 * year), "y": rng.random(600), "year": year})
    root = np.sqrt(density(hauls))
    catch = 2.5 * root * rng.standard_gamma(rng.poisson(root / 2.5))
    grid = pd.DataFrame(np.mgrid[0.025:1:0.05, 0.025:1:0.05].reshape(2, -1).T, columns=["x", "y"])
    grid = grid.merge(pd.DataFrame({"year": range(5)}), how="cross")
    model = TypeGFieldRegressor(time="year", random_state=0).fit(hauls, catch)
    found = aggregate(model, grid, by="year", statistic=easting, n_draws=400, random_state=0)
    truth = [easting(density(rows), rows, None) for _, rows in grid.groupby("year")]
    plain = np.bincount(year, catch * hauls["x"]) / np.bincount(year, catch)
    return found.to_frame().assign(truth=truth, plain=plain)


def centres():
    """Surveys of five years, with 120 hauls in each."""
    table = pd.concat(repeated(30, moving_stock))
    errors = (table[["mean", "plain"]].sub(table["truth"], axis=0) ** 2).mean()
    scores = {
        "slope": np.polyfit(table["truth"], table["mean"], 1)[0],
        "slope of the hauls' centre": np.polyfit(table["truth"], table["plain"], 1)[0],
        "coverage": table["truth"].between(table["lower"], table["upper"]).mean(),
        "RMSE over that of the hauls' centre": np.sqrt(errors["mean"] / errors["plain"]),
    }
    show("The centre of gravity against the truth, and 95% intervals", {"default": scores})


def estimated(rng, n_sites, noise, nu, model):
    X, range_ = rng.random((n_sites, 2)), 5 / np.sqrt(n_sites)
    model.fit(X, fields(rng, X, range_=range_, nu=nu)[:, 0] + rng.normal(0, noise, n_sites))
    ratio, error = model.range_ / range_, model.summary().standard_errors["range"] / model.range_
    return {
        "range": ratio,
        "its 95% interval covers": float(abs(np.log(ratio)) < 1.96 * error),
        "sigma": model.sigma_,
        "nugget": model.nugget_std_ / noise,
    }


def parameters():
    """A field whose range is five times the spacing of the sites."""
    designs = [(500, 0.1, 1), (500, 0.3, 1), (500, 1, 1), (500, 0.3, 0.5), (2500, 0.1, 1)]
    table = {}
    for n_sites, noise, nu in designs:
        models = {"mesh": MaternSPDERegressor(), "dense": MultivariateMaternRegressor(nu=nu)}
        for name in ("mesh", "dense") if n_sites <= 500 else ("mesh",):
            found = repeated(40, estimated, n_sites, noise, nu, models[name])
            table[n_sites, noise, nu, name] = pd.DataFrame(found).mean()
    show("The mean estimate over the truth, by sites, the noise's standard deviation and nu", table)


if __name__ == "__main__":
    main(
        slopes,
        plots,
        networks,
        forecasts,
        curves,
        leaving_out,
        indices,
        other_indices,
        centres,
        parameters,
    )
