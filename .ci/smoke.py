"""Check an installation that has none of the extras."""

import pickle
from importlib import metadata, resources, util

from sklearn.linear_model import Ridge

import sklearn_typeg as st
from sklearn_typeg import datasets, diagnostics, maps
from sklearn_typeg.metrics import crps_scorer
from sklearn_typeg.model_selection import SpatialBlockKFold

assert not any(map(util.find_spec, ["sksparse", "pandas", "matplotlib", "shapely", "xarray"]))
assert (resources.files(st) / "py.typed").is_file()
assert len(datasets.load_meuse().data) + len(datasets.load_sic2004().data) == 155 + 1008
assert "GPL-3.0-or-later" in metadata.metadata("sklearn-typeg")["License-Expression"]
assert {"LICENSE", "DATA.txt", "GPL-2.0-or-later.txt", "GPL-3.0-or-later.txt"} <= {
    file.name for file in metadata.files("sklearn-typeg")
}

X, y = datasets.load_pacific_northwest(return_X_y=True)
for estimator in (
    st.MaternSPDERegressor(),
    st.TypeGFieldRegressor(random_state=0),
    st.SPDESystemRegressor(noise_order=1),
    st.MultivariateMaternRegressor(),
    st.MovingWindowRegressor(st.MaternSPDERegressor(geometry="lonlat")),
    st.RegressionKriging(Ridge(), st.MaternSPDERegressor()),
):
    model = pickle.loads(pickle.dumps(estimator.fit(X[::2], y[::2])))
    assert model.score(X[1::2], y[1::2]) > 0.2
    assert diagnostics.pit_values(model, X[1::2], y[1::2]).shape == (78, 2)
    print(f"{model}: CRPS {-crps_scorer(model, X[1::2], y[1::2]):.1f}")

assert len(list(SpatialBlockKFold().split(X))) == 5
days = [[*site, day] for day in range(2) for site in X]
readings = [*y[:, 1], *(y[:, 1] + y[:, 0] / 200)]
assert st.MaternSPDERegressor(time=2).fit(days, readings).time_range_ > 0
warm = y[:, 1] > 0
assert st.MaternSPDEClassifier().fit(X[::2], warm[::2]).score(X[1::2], warm[1::2]) > 0.6
counted = st.MaternSPDERegressor(family="negative_binomial").fit(X, y[:, 1].clip(0).round())
assert crps_scorer(counted, X, y[:, 1].clip(0).round()) > -1
try:
    maps.predict_grid(model)
except ImportError as error:
    assert "'geo' extra" in str(error)
else:
    raise AssertionError("predict_grid ran without xarray.")
