"""The contributors' recipe, followed to the letter in a copy of the package."""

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

CHECK = """
import pickle, sys
import numpy as np
import reference
from fields import surface
from numpy.testing import assert_allclose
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
assert "replicate intercept: yes (chosen by BIC); gain" in model.summary()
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
"""


@pytest.mark.slow
def test_two_files_add_a_random_intercept(tmp_path):
    package = shutil.copytree(Path(sklearn_typeg.__file__).parent, tmp_path / "sklearn_typeg")
    files = FILE.findall(PAGE.read_text(encoding="utf-8"))
    assert len(files) == 2
    for name, code in files:
        with (package / name).open("a", encoding="utf-8") as file:
            file.write("\n" + textwrap.dedent(code))
    script = f"import sys; sys.path.append({str(Path(__file__).parent)!r})" + CHECK
    subprocess.run([sys.executable, "-c", script, str(tmp_path)], cwd=tmp_path, check=True)
