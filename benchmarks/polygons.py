"""Polygons and point patterns as data: simulations with known truth, and published fits.

Usage: python benchmarks/polygons.py [part ...], with the parts named at the end of this file.
"""

import os
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from common import external, isolated, main, peak_gigabytes, show
from joblib import Parallel, delayed
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

from sklearn_typeg import MaternSPDERegressor
from sklearn_typeg.maps import count_points, predict_grid

DATA_SETS = int(os.environ.get("SKLEARN_TYPEG_DATA_SETS", "30"))


class Country:
    """Uneven districts of the unit square, most of them in three towns, and a Matérn field."""

    def __init__(self, seed, range_, nu=1.0, count=70, side=120):
        self.rng = rng = np.random.default_rng(seed)
        seeds, towns, urban = rng.random((count, 2)), rng.uniform(0.2, 0.8, (3, 2)), 2 * count // 3
        seeds[:urban] = rng.normal(rng.choice(towns, urban), 0.08) % 1
        square = shapely.box(0, 0, 1, 1)
        cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=square)
        shapes = shapely.intersection(shapely.get_parts(cells), square)
        lattice = (np.mgrid[:side, :side].reshape(2, -1).T + 0.5) / side
        points = np.r_[shapely.points(lattice), shapely.centroid(shapes)]
        self.district, inside = shapely.STRtree(points).query(shapes, "contains")
        self.districts, self.points = (
            gpd.GeoDataFrame(geometry=x) for x in (shapes, points[inside])
        )
        self.centroids = self.districts.set_geometry(self.districts.centroid)
        waves = rng.normal(size=(1000, 2)) * np.sqrt(8 * nu / rng.chisquare(2 * nu, (1000, 1)))
        places, self.field = shapely.get_coordinates(points[inside]) / range_, 0
        for wave in waves:
            self.field += np.cos(places @ wave + rng.uniform(0, 2 * np.pi)) * np.sqrt(
                2 / len(waves)
            )

    def average(self, values):
        return np.bincount(self.district, values) / np.bincount(self.district)


def scores(model, X, truth):
    """The RMSE of the expected values, and the coverage of their 90% intervals."""
    predicted = model.predict_distribution(X, include_noise=False)
    lower, upper = predicted.interval(0.9)
    return np.sqrt(np.mean((predicted.mean() - truth) ** 2)), np.mean(
        (lower < truth) & (truth < upper)
    )


def averaged(function, designs):
    jobs = Parallel(2)
    each = (jobs(delayed(function)(k, *x) for k in range(DATA_SETS)) for x in designs.values())
    return {name: pd.DataFrame(found).mean() for name, found in zip(designs, each)}


def of_a_field(seed, range_, nu, noise):
    country = Country(seed, range_, nu)
    means, points, truth = country.average(country.field), country.points[::20], country.field[::20]
    y = country.rng.normal(means, noise)
    ours, theirs = (MaternSPDERegressor().fit(X, y) for X in (country.districts, country.centroids))
    (error, coverage), by_hand = scores(ours, points, truth), scores(theirs, points, truth)
    return {
        "RMSE over centroids'": error / by_hand[0],
        "coverage": coverage,
        "centroids' coverage": by_hand[1],
        "coverage of the polygons' means": scores(ours, country.districts, means)[1],
    }


def fields():
    designs = {
        "range 0.3, noise 0.05": (0.3, 1, 0.05),
        "range 0.6, noise 0.1": (0.6, 1, 0.1),
        "rough, range 0.3, noise 0.05": (0.3, 0.5, 0.05),
        "smooth, range 0.2, noise 0.3": (0.2, 1.5, 0.3),
    }
    show("A field of variance one at points, from 70 polygons", averaged(of_a_field, designs))


def simulated_cases(country, sigma, own, expected):
    """X, the cases, and each point's true risk."""
    rng, count = country.rng, len(country.districts)
    risk = np.exp(sigma * country.field + rng.normal(0, own, count)[country.district])
    X = country.districts.assign(expected=expected * rng.lognormal(0, 0.7, count))
    return X, rng.poisson(X.expected * country.average(risk)), risk


def of_a_disease(seed, range_, *design):
    country = Country(seed, range_)
    X, cases, risk = simulated_cases(country, *design)
    truth, centroids = country.average(risk), X.set_geometry(X.centroid)
    ours, theirs = (
        MaternSPDERegressor(family="poisson", exposure="expected").fit(x, cases)
        for x in (X, centroids)
    )
    error, coverage = scores(ours, X.assign(expected=1.0), truth)
    by_hand = scores(theirs, centroids.assign(expected=1.0), truth)
    finer = country.average(ours.predict(country.points.assign(expected=1.0)))
    return {
        "coverage": coverage,
        "centroids' coverage": by_hand[1],
        "RMSE over centroids'": error / by_hand[0],
        "over raw ratios'": error / np.sqrt(np.mean((cases / X.expected - truth) ** 2)),
        "map's gap": np.mean(np.abs(finer / ours.predict(X.assign(expected=1.0)) - 1)),
    }


def risks():
    designs = {
        "20 expected cases": (0.3, 0.5, 0.2, 20),
        "100, and large effects of their own": (0.6, 0.3, 0.3, 100),
        "20, and a strong field alone": (0.2, 1.0, 0.0, 20),
        "5": (0.4, 0.4, 0.1, 5),
    }
    show("The risks of 70 districts", averaged(of_a_disease, designs))


def with_polygons(name):
    if (frame := external(f"areas/{name}.csv.gz")) is None:
        return None
    return gpd.GeoDataFrame(frame.drop(columns="wkt"), geometry=shapely.from_wkt(frame.wkt))


def integrated_exponential(shapes, y, spacing):
    """The likeliest mean, variance and scale, by dense algebra on a lattice of this spacing."""
    west, south, east, north = shapely.total_bounds(shapes)
    points = np.mgrid[west:east:spacing, south:north:spacing].reshape(2, -1).T
    polygon, inside = shapely.STRtree(shapely.points(points)).query(shapes, "contains")
    weights = np.eye(len(y))[:, polygon] / np.bincount(polygon)[:, None]
    distances = cdist(points[inside], points[inside])

    def profile(scale):
        precision = np.linalg.inv(weights @ np.exp(-distances / scale) @ weights.T)
        mean = precision.sum(axis=0) @ y / precision.sum()
        variance = (y - mean) @ precision @ (y - mean) / len(y)
        return len(y) * np.log(variance) - np.linalg.slogdet(precision)[1], mean, variance, scale

    return profile(
        minimize_scalar(lambda x: profile(x)[0], bounds=(0.3, 1.5), options={"xatol": 0.003}).x
    )[1:]


def published():
    if (zones := with_polygons("liverpool_life")) is not None:
        model = MaternSPDERegressor(nu=0.5, specification="plain", fixed={"nugget_std": 0})
        y = zones.leb_est.to_numpy()
        model.fit(zones.geometry, y)
        table = {"ours": (model.intercept_, model.sigma_**2, 1 / model.kappa_)}
        for spacing in (0.33, 0.12):
            table[f"dense, {spacing} km"] = integrated_exponential(
                zones.geometry.values, y, spacing
            )
        show("Life expectancy in Liverpool", pd.DataFrame(table, ["mean", "variance", "scale"]).T)
    if (districts := with_polygons("scottish_lip_cancer")) is not None:
        model = MaternSPDERegressor(family="poisson", exposure="expected")
        model.fit(districts.drop(columns="cases"), districts.cases)
        show("Lip cancer in Scotland", pd.DataFrame(model.summary().coefficients))


def gorillas():
    nests, cells = external("areas/gorilla_nests.csv"), external("areas/gorilla_rasters.csv.gz")
    if nests is None or cells is None:
        return
    text = (Path(os.environ["SKLEARN_TYPEG_DATA"]) / "areas/gorilla_window.wkt").read_text()
    window, like = shapely.from_wkt(text), cells.set_index(["y", "x"])[["elevation"]].to_xarray()
    table, maps = {}, []
    for spacing in (None, 0.05, 0.1, 0.2):
        X, y = count_points(nests, window, like=like, spacing=spacing)
        model = MaternSPDERegressor(family="poisson", exposure="area").fit(X, y)
        maps.append(predict_grid(model, like, mask=window)["mean"])
        table[spacing or "the raster's"] = {
            "slope": model.coef_[0],
            "range": model.range_,
            "sd": model.sigma_,
            "total": model.predict(X).sum(),
            "map's change": float(abs(maps[-1] - maps[0]).sum() / maps[0].sum()),
        }
    show(f"{len(nests)} gorilla nests, by the side of a cell in km", table)


def cost_of(count):
    X, cases, _ = simulated_cases(Country(0, 0.15, count=count, side=200), 0.5, 0.2, 10)
    start = time.perf_counter()
    model = MaternSPDERegressor(family="poisson", exposure="expected").fit(X, cases)
    model.predict(X, return_std=True)
    return {"seconds": time.perf_counter() - start, "peak GB": peak_gigabytes()}


def large():
    show("Fitting and predicting counts", {n: isolated(cost_of, n) for n in (300, 3000, 30_000)})


if __name__ == "__main__":
    main(fields, risks, published, gorillas, large)
