"""The contributors' recipes, followed to the letter in a copy of the package."""

import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import sklearn_typeg

PAGE = Path(__file__).parents[1] / "docs" / "contributing.rst"
FILE = re.compile(r"\.\. code-block:: python\n   :caption: (\S+)\n\n((?:   [^\n]*\n|\n)+)")

TERM = """
import pickle, sys
import numpy as np
import reference
from fields import surface
from numpy.testing import assert_allclose
from scipy import special
from scipy.spatial.distance import cdist
import sklearn_typeg as st

assert st.__file__.startswith(sys.argv[1])
rng, mesh = np.random.default_rng(0), reference.grid_mesh(13)
year, sites = np.repeat(np.arange(12), 30), mesh.nodes[rng.integers(169, size=360)]
field = np.concatenate([surface(k, [0.2, 0.2])(sites[year == k]) for k in range(12)])
X, y = np.column_stack([sites, year]), field + 0.2 * rng.standard_normal(360)
assert st.MaternSPDERegressor(replicate=2).fit(X, y).replicate_std_ == 0

levels = 3 * rng.standard_normal(12)
y = y + levels[year]
model = st.MaternSPDERegressor(replicate=2, mesh=mesh, nu=1, long_range=False)
model.set_params(fixed={"anisotropy_ratio": 1}).fit(X, y)
assert "A level for each replicate was included (replicate intercept): its gain" in model.summary()
assert abs(model.replicate_std_ / levels.std() - 1) < 0.2

K, h = reference.operator(mesh, [model.kappa_], [model.sigma_])
A = reference.projector(mesh, sites)
latent = (A @ reference.weight_covariance(K, h) @ A.T + model.replicate_std_**2)
latent *= year[:, None] == year
ones, noise = np.ones((360, 1)), model.nugget_std_**2 * np.eye(360)
value, _, mean, _ = reference.krige(latent + noise, y, ones, latent, latent, ones)
assert_allclose(model.log_likelihood_, value)
assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), mean, atol=1e-8)

new = np.array([[0.5, 0.5, 99], [0.1, 0.9, 99], [0.5, 0.5, 0]])
held = st.TypeGFieldRegressor(replicate=2, fixed={"replicate_std": 2}, n_draws=10, random_state=0)
for one in model, held.set_params(nu=1, long_range=False, tol=10).fit(X, y):
    std, draws = one.predict(new, return_std=True)[1], one.sample_y(new, 2000, 0)
    assert std[0] > one.replicate_std_ > std[2] and np.corrcoef(draws)[0, 1] > 0.7
    assert_allclose(draws.std(axis=1), std, rtol=0.1)

assert "replicate intercept" in model.specification_.names
without = st.MaternSPDERegressor(specification=model.specification_.without("replicate intercept"))
assert without.fit(X, y).replicate_std_ == 0

# Each conditional output inherits the levels of those before it.
both = np.c_[y, 2 * y + 0.2 * rng.standard_normal(360)]
chain = st.MaternSPDERegressor(replicate=2, dependence="conditional", long_range=False).fit(X, both)
assert_allclose(chain.replicate_std_, np.array([1, 2]) * levels.std(), rtol=0.2)

# In time, where the field has no mesh: ten stations in each of twelve years, and a new year.
year, step, station = np.indices((12, 8, 10)).reshape(3, -1)
X = np.column_stack([rng.random((10, 2))[station], step, year])
y = levels[year] + np.sin(4 * X[:, 0] + step / 2 + year) + 0.2 * rng.standard_normal(len(X))
fixed = {"replicate_std": 3, "range": 0.6, "sigma": 0.7, "time_range": 6, "nugget_std": 0.2}
model = st.MaternSPDERegressor(time=2, replicate=3, fixed=fixed).fit(X, y)
new = np.array([[0.5, 0.5, 3.5, 0], [0.2, 0.7, 30, 5], [0.5, 0.5, 3, 99]])

def covariance(a, b):
    r = np.sqrt(8) / 0.6 * np.maximum(cdist(a[:, :2], b[:, :2]), 1e-12)
    field = 0.49 * r * special.kv(1, r) * np.exp(-np.abs(a[:, [2]] - b[:, 2]) / 3)
    return (field + 9) * (a[:, [3]] == b[:, 3])

_, _, mean, spread = reference.krige(
    covariance(X, X) + 0.04 * np.eye(len(X)), y, np.ones((len(X), 1)),
    covariance(new, X), covariance(new, new), np.ones((3, 1)),
)
found, std = model.predict(new, return_std=True, include_noise=False)
assert_allclose(std, np.sqrt(np.diag(spread)), rtol=0.05)
assert_allclose(found / std, mean / std, atol=0.1)
"""

FAMILY = """
import pickle, sys
import numpy as np, pandas as pd, pytest, shapely, xarray as xr
from fields import surface
from numpy.testing import assert_allclose
from scipy import stats
import sklearn_typeg as st
from sklearn_typeg.maps import block_average, predict_grid

assert st.__file__.startswith(sys.argv[1])
rng, field = np.random.default_rng(0), surface(0, [0.25, 0.25])

def sample(X, more=0):
    mean = X.hours * np.exp(1 + 0.7 * field(X[["x", "y"]].to_numpy()) + 0.4 * X.rain + more)
    return rng.gamma(4, mean / 4), mean.to_numpy()

def table(n):
    columns = rng.random(n), rng.random(n), rng.standard_normal(n), rng.uniform(1, 3, n)
    return pd.DataFrame(dict(zip(["x", "y", "rain", "hours"], columns)))

def assert_calibrated(law, y):
    assert stats.kstest(law.cdf(y), "uniform").pvalue > 0.01
    assert abs(law.mean().sum() / y.sum() - 1) < 0.15

X, new = table(400), table(150)
(y, _), (y_new, truth) = sample(X), sample(new)
model = st.MaternSPDERegressor(family="gamma", exposure="hours").fit(X, y)
assert model.family_ == "gamma" and "y is gamma" in str(model.specification_)
assert abs(model.nugget_std_ - 0.5) < 0.06 and abs(model.coef_[0] - 0.4) < 0.08
law = model.predict_distribution(new)
assert_calibrated(law, y_new)
assert_calibrated(model.loo_distribution(), y)
assert_allclose(law.cdf(law.ppf(0.3)), 0.3)
draws = model.sample_y(new, 4000, 0)
crps = np.abs(draws - y_new[:, None]).mean(1) - np.abs(draws - draws[:, ::-1]).mean(1) / 2
assert_allclose(law.crps(y_new).mean(), crps.mean(), rtol=0.02)
assert_allclose(pickle.loads(pickle.dumps(model)).predict(new), model.predict(new))
with pytest.raises(ValueError, match="is not positive"):
    st.MaternSPDERegressor(family="gamma").fit(X, y - 1)

axis = np.linspace(0.025, 0.975, 20)
raster = xr.Dataset({"rain": (("y", "x"), np.zeros((20, 20)))}, {"x": axis, "y": axis})
cells = raster.to_dataframe().reset_index()[["x", "y", "rain"]].assign(hours=1.0)
grid = predict_grid(model, raster, quantiles=[0.5]).to_dataframe().reset_index()
rates = cells.merge(grid, on=["x", "y"])["mean"]
assert np.corrcoef(rates, sample(cells)[1])[0, 1] > 0.85
average = block_average(model, shapely.box(0, 0, 1, 1), like=raster)
assert_allclose(average.mean(), rates.mean(), 0.03)

windows = st.MovingWindowRegressor(model.set_params(nu=1), window=0.6).fit(X, y)
windows = pickle.loads(pickle.dumps(windows))
assert_calibrated(windows.predict_distribution(new), y_new)
assert_calibrated(windows.loo_distribution(), y)
assert np.corrcoef(windows.predict(new), truth)[0, 1] > 0.85

X = table(25).merge(pd.DataFrame({"day": range(20)}), how="cross")
X = X.assign(rain=rng.standard_normal(500))
(y, truth), held = sample(X, np.sin(X.day / 3 + 2 * X.x)), np.arange(500) % 7 == 0
model = st.TypeGFieldRegressor(family="gamma", exposure="hours", time="day").fit(X[~held], y[~held])
assert np.corrcoef(model.predict(X[held]), truth[held])[0, 1] > 0.85
assert_calibrated(model.predict_distribution(X[held]), y[held])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "check"), [("_terms", TERM), ("_families", FAMILY)], ids=["term", "family"]
)
def test_one_file_and_its_entry_are_all_that_it_takes(folder, check, tmp_path):
    package = shutil.copytree(Path(sklearn_typeg.__file__).parent, tmp_path / "sklearn_typeg")
    files = [x for x in FILE.findall(PAGE.read_text(encoding="utf-8")) if x[0].startswith(folder)]
    assert len(files) == 2
    for name, code in files:
        with (package / name).open("a", encoding="utf-8") as file:
            file.write("\n" + textwrap.dedent(code))
    script = f"import sys; sys.path.append({str(Path(__file__).parent)!r})" + check
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script, str(tmp_path)],
        cwd=tmp_path,
        check=True,
    )
