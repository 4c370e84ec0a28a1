"""Settings of Python, numba, joblib and scikit-learn that a fit must live with."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass

import numpy as np
import pytest
import sklearn
from fields import survey
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import Ridge
from sklearn.model_selection import HalvingGridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklearn_typeg as st
from sklearn_typeg._kernels import kernel
from sklearn_typeg.metrics import crps_scorer, make_crps_scorer
from sklearn_typeg.model_selection import SpatialBlockKFold

X, y, _, _ = survey(n=60)
FIELD = st.MultivariateMaternRegressor(nu=1)


def run(script, *flags, **variables):
    subprocess.run([sys.executable, *flags, "-c", script], check=True, env=os.environ | variables)


@pytest.mark.slow
def test_a_fit_where_numba_is_told_not_to_compile():
    script = """
import sklearn_typeg as st, sklearn_typeg.datasets as data
X, y = data.make_field(60, kappa=4, random_state=0)
assert st.MaternSPDERegressor().fit(X, y).score(X, y) > 0.8
"""
    run(script, NUMBA_DISABLE_JIT="1")


@pytest.mark.skipif(sys.version_info < (3, 14), reason="needs context-aware warnings")
def test_windows_collect_warnings_as_a_free_threaded_python_keeps_them():
    script = """
import warnings, numpy as np, sklearn_typeg as st
from sklearn.linear_model import Lasso
X, field = np.random.default_rng(0).random((60, 2)), st.MultivariateMaternRegressor(nu=1)
with warnings.catch_warnings(action="error"):
    model = st.MovingWindowRegressor(field, trend=Lasso(1e-9, max_iter=1))
    model.fit(X, np.sin(4 * X.sum(axis=1)))
assert "Objective did not converge" in model.windows_["message"][0]
"""
    run(script, "-X", "context_aware_warnings=1")


def test_no_folder_is_probed_through_tempfile(tmp_path, monkeypatch):
    """On Windows that would try two billion names in a folder that denies access."""
    monkeypatch.delattr(tempfile, "TemporaryFile")
    assert kernel(lambda x: 2 * x)(3) == 6
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="not a writable folder"):
        st.MovingWindowRegressor(FIELD, checkpoint_dir=tmp_path / "file").fit(X, y)
    st.MovingWindowRegressor(FIELD, checkpoint_dir=tmp_path / "new").fit(X, y)
    assert {file.suffix for file in (tmp_path / "new").iterdir()} == {".window"}


def test_an_edit_to_a_cached_function_is_not_served_from_checkpoints(tmp_path, monkeypatch):
    for power in (1, 8):
        script = {"__name__": "__main__"}
        exec(f"import functools\n@functools.cache\ndef _power(): return {power}", script)
        exec("def _features(X): return X ** _power()", script)
        for name in ("_power", "_features"):
            monkeypatch.setattr(sys.modules["__main__"], name, script[name], raising=False)
        trend = make_pipeline(FunctionTransformer(script["_features"]), Ridge())
        kept, fresh = (
            st.MovingWindowRegressor(FIELD, trend=trend, checkpoint_dir=folder).fit(X, y)
            for folder in (tmp_path, None)
        )
        assert_allclose(kept.predict(X), fresh.predict(X))


def test_a_dataclass_as_the_trend_gets_checkpoints(tmp_path):
    @dataclass
    class Level(RegressorMixin, BaseEstimator):
        share: float = 1.0

        def fit(self, X, y):
            self.level_ = self.share * y.mean()
            return self

        def predict(self, X):
            return np.full(len(X), self.level_)

    for share in (1.0, 1.0, 0.5):
        st.MovingWindowRegressor(FIELD, trend=Level(share), checkpoint_dir=tmp_path).fit(X, y)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_a_trend_that_workers_cannot_import_is_named_as_the_cause(tmp_path, monkeypatch):
    (path := tmp_path / "mine.py").write_text(
        "import sklearn.linear_model as m\nclass Mine(m.Ridge): pass"
    )
    spec = importlib.util.spec_from_file_location("mine", path)
    monkeypatch.setitem(sys.modules, "mine", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    with pytest.raises(ValueError, match=r"No module named 'mine.*workers can import"):
        st.MovingWindowRegressor(FIELD, trend=module.Mine(), n_jobs=2).fit(X, y)


def test_scorers_take_routed_weights():
    weights = np.random.default_rng(0).random(60)
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_crps_scorer().set_score_request(sample_weight=True)
        scores = cross_val_score(
            FIELD, X, y, cv=2, scoring=scorer, params={"sample_weight": weights}
        )
    half = sklearn.clone(FIELD).fit(X[:30], y[:30])
    assert_allclose(scores[1], crps_scorer(half, X[30:], y[30:], weights[30:]))


@pytest.mark.filterwarnings("ignore:No spatial structure")
@pytest.mark.parametrize("seed", [None, 1])
def test_blocks_in_a_halving_search(seed):
    grid, folds = {"fixed": [{"nugget_std": 5}, None]}, SpatialBlockKFold(2, random_state=seed)
    search = HalvingGridSearchCV(FIELD, grid, cv=folds, scoring=crps_scorer, min_resources=60)
    assert search.fit(X, y).best_params_ == {"fixed": None}
