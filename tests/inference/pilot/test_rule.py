"""The rule's false alarms and power, over many seeds, and the measure of an outlier."""

import re

import numpy as np
import pytest
from drafts import piloted
from fields import surface
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sklearn_typeg import MaternSPDERegressor
from sklearn_typeg._inference.data import Data, Sites
from sklearn_typeg._inference.outliers import Outliers
from sklearn_typeg._inference.pilot import student
from sklearn_typeg._mesh import build

N = 250


def sample(seed, scales=(0.15, 0.15), nu=1.0, noise=0.2, n=N):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    return X, surface(seed, scales, nu, n_waves=2000)(X) + noise * rng.standard_normal(n)


def with_outliers(seed):
    X, y = sample(seed)
    y[:4] += [15, -15, 15, -15]
    return X, y


def heavy_tailed(seed):
    X, y = sample(seed, noise=0)
    return X, y + 0.2 * np.random.default_rng(seed).standard_t(3, N)


def skewed(seed):
    X, y = sample(seed)
    return X, np.exp(y)


def uneven(seed):
    X, y = sample(seed, (0.08, 0.08))
    return X, y * np.exp(2.4 * X[:, 0])


def kept(X, y):
    """By the pilot of a model with heavy tails."""
    model = MaternSPDERegressor(local_scale="auto", warp="auto")
    specification = piloted(model, X, y, heavy_tailed=True).specification
    field = specification.field
    return {
        "warp": bool(specification.family.transform.warp.bends[0]),
        "scale": field.local_scale.used,
        "anisotropy": field.anisotropy.used,
        "rough": field.nu[0] < 1,
        "smooth": field.nu[0] > 1,
    }


def rates(data, n_seeds):
    each = [kept(*data(seed)) for seed in range(n_seeds)]
    return {part: np.mean([one[part] for one in each]) for part in each[0]}


@pytest.mark.slow
@pytest.mark.parametrize("data", [sample, heavy_tailed, with_outliers])
def test_parts_that_are_not_there_are_rarely_kept(data):
    found = rates(data, 50)
    assert max(found.values()) <= 0.1, found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "data"),
    [
        ("warp", skewed),
        ("scale", uneven),
        ("anisotropy", lambda seed: sample(seed, (0.4, 0.1))),
        ("smooth", lambda seed: sample(seed, nu=2.5, noise=0.01)),
        ("rough", lambda seed: sample(seed, (0.5, 0.5), nu=0.5, noise=0, n=1000)),
    ],
)
def test_parts_that_are_there_are_mostly_kept(part, data):
    assert rates(data, 25)[part] >= 0.8


@pytest.mark.slow
def test_the_long_range_field_is_kept_where_there_is_one():
    def is_kept(seed, size):
        X, y = sample(seed, (0.025, 0.025), noise=0.1, n=1000)
        y += size * surface(seed + 100, [0.5, 0.5], nu=3)(X)
        return MaternSPDERegressor(nu=1, anisotropy=False).fit(X, y).long_range_

    assert sum(is_kept(seed, 0) for seed in range(10)) <= 1
    assert sum(is_kept(seed, 2) for seed in range(10)) >= 8


def test_a_smooth_field_may_have_a_long_range_one_too():
    X, y = sample(0, (0.04, 0.04), nu=2.5, noise=0.01, n=600)
    model = MaternSPDERegressor(nu=2).fit(X, y + 4 * surface(100, [0.5, 0.5])(X))
    assert model.long_range_


def test_the_pilot_spares_the_trial_of_a_long_range_field_that_is_not_there():
    summary = MaternSPDERegressor().fit(*sample(0)).summary()
    assert "left out (long_range): the pilot fit shows no second scale" in summary


def test_only_a_clearly_smooth_field_is_worth_a_mesh_that_cannot_resolve_it(monkeypatch):
    def nus():
        each = (sample(0, (0.05, 0.05), nu=nu, noise=0.001, n=1500) for nu in (1.5, 3))
        return [piloted(MaternSPDERegressor(), *data).specification.field.nu[0] for data in each]

    assert min(nus()) > 1
    monkeypatch.setitem(build._SMOOTH_NODES, 2, 300)
    slightly, clearly = nus()
    assert slightly == 1 < clearly


def test_the_summary_gives_each_decision_with_its_evidence():
    model = MaternSPDERegressor(warp="auto", local_scale="auto", mesh=800).fit(*skewed(0))
    notes = model.summary().notes
    used = {"warp": True, "local_scale": model.local_scale_, "nu": model.nu_ != 1}
    used |= {"anisotropy": model.anisotropy_, "long_range": model.long_range_}
    counts = {"warp": 1, "local_scale": 2, "nu": 1, "anisotropy": 6, "long_range": 2}
    for name, count in counts.items():
        (note,) = (line for line in notes if f"({name})" in line)
        gain, penalty = re.findall(r"(?:log-likelihood|penalty) of (-?\d+\.\d)", note)
        assert ("exceeds" in note) == used[name] != ("is below" in note)
        assert float(penalty) == pytest.approx(count * np.log(N) / 2, abs=0.05)
        assert (float(gain) > float(penalty)) == used[name]


def test_the_robust_likelihood_is_students_at_its_best_scale():
    def exact(errors):
        def loss(level):
            return -stats.t(4, scale=np.exp(level)).logpdf(errors).sum()

        return -optimize.minimize_scalar(loss, (-1, 1)).fun

    rng = np.random.default_rng(0)
    a, b = 3 * rng.standard_normal(200), 0.1 * rng.standard_cauchy(200)
    assert_allclose(student.log_likelihood(a) - student.log_likelihood(b), exact(a) - exact(b))


def test_gross_errors_are_found_and_ordinary_values_are_not():
    def flagged(X, y):
        sites = Sites(X, np.ones((N, 1, 1)), np.zeros(N, int))
        return np.flatnonzero(Outliers.of(Data(sites, y[:, None], np.zeros((N, 1)))).excess)

    assert sum(len(flagged(*sample(seed))) for seed in range(40)) < 0.001 * 40 * N
    assert all(set(flagged(*with_outliers(seed))) >= set(range(4)) for seed in range(40))
