import doctest

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from fields import survey
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor

from sklearn_typeg import model_selection
from sklearn_typeg.model_selection import SpatialBlockKFold


def folds_of(splitter, X):
    folds = np.full(len(X), -1)
    for k, (train, test) in enumerate(splitter.split(X)):
        assert (folds[test] == -1).all() and not set(train) & set(test)
        folds[test] = k
    assert folds.min() == 0
    return folds


def globe(n=1500):
    rng = np.random.default_rng(0)
    return np.column_stack(
        [rng.uniform(-180, 180, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))]
    )


def test_the_example_runs():
    assert doctest.testmod(model_selection).failed == 0


def test_blocks_stay_whole():
    X = np.indices((40, 30)).reshape(2, -1).T + 0.5
    folds = folds_of(SpatialBlockKFold(4, block_size=10), X)
    assert (pd.Series(folds).groupby(list((X // 10).T)).nunique() == 1).all()
    assert np.bincount(folds).tolist() == [300] * 4


@pytest.mark.parametrize("seed", range(5))
def test_clustered_rows_give_balanced_folds_in_any_order_and_units(seed):
    rng = np.random.default_rng(seed)
    X = np.vstack([rng.random((100, 2)), 0.3 + 0.02 * rng.standard_normal((500, 2))])
    folds = folds_of(SpatialBlockKFold(random_state=seed), X)
    assert_allclose(np.bincount(folds), 120, rtol=0.05)
    order = rng.permutation(600)
    assert (folds_of(SpatialBlockKFold(random_state=seed), 1024 * X[order]) == folds[order]).all()


def test_the_deal_follows_the_seed_alone():
    X = survey()[0]
    same, again, other = (folds_of(SpatialBlockKFold(random_state=s), X) for s in (None, None, 1))
    assert (same == again).all() and (same != other).any()


@pytest.mark.parametrize("spherical", [False, True])
def test_the_buffer_drops_exactly_the_rows_within_it(spherical):
    X = globe() if spherical else 20_000 * survey()[0]
    distances = 6371 * haversine_distances(np.radians(X[:, ::-1])) if spherical else cdist(X, X)
    geometry = "lonlat" if spherical else "euclidean"
    for train, test in SpatialBlockKFold(block_size=4000, buffer=900, geometry=geometry).split(X):
        assert train.tolist() == np.flatnonzero(distances[test].min(axis=0) > 900).tolist()


def test_blocks_on_the_sphere_have_about_the_area_asked_for():
    X = globe(40_000)
    sizes = np.bincount(model_selection._block_numbers(X, 2000, True))
    assert_allclose(sizes, 40_000 * 2000**2 / (4 * np.pi * 6371**2), rtol=0.3)
    splitter = SpatialBlockKFold(block_size=2000, geometry="lonlat")
    folds = folds_of(splitter, X[:500])
    assert (folds_of(splitter, X[:500] + np.array([360, 0])) == folds).all()
    points = gpd.GeoSeries.from_xy(*X[:500].T, crs=4326)
    assert (folds_of(SpatialBlockKFold(block_size=2000), points) == folds).all()


def test_columns_by_name_and_a_search_without_groups():
    X, y, _, _ = survey()
    frame = pd.DataFrame({"label": "a", "north": X[:, 1], "east": X[:, 0]})
    folds = folds_of(SpatialBlockKFold(coords=["east", "north"]), frame)
    assert (folds == folds_of(SpatialBlockKFold(), X)).all()
    blocked, random = (
        GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [2, 5]}, cv=cv).fit(X, y)
        for cv in (SpatialBlockKFold(buffer=0.1), 5)
    )
    assert blocked.n_splits_ == 5 and blocked.best_score_ < random.best_score_


def test_impossible_splits():
    X = survey()[0]
    for arguments, message in [
        ({"n_splits": 1}, "n_splits must be"),
        ({"block_size": 0}, "block_size must be"),
        ({"buffer": -1}, "buffer must be"),
        ({"block_size": 0.5}, "4 block.*too few for 5 folds"),
        ({"buffer": 2}, "no training rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            list(SpatialBlockKFold(**arguments).split(X))
    with pytest.raises(ValueError, match="3 block"):
        list(SpatialBlockKFold().split(np.tile(X[:3], (9, 1))))


def test_blocks_too_small_to_hold_two_sites_are_named():
    """A size meant in degrees is read as kilometres."""
    lonlat = np.random.default_rng(0).uniform([115, -38], [150, -15], (400, 2))
    with pytest.warns(UserWarning, match="block_size=4.*nearly random.*kilometres"):
        list(SpatialBlockKFold(block_size=4, geometry="lonlat").split(lonlat))
