"""What a user could fit to presence, classes and counts in place of a model with a link.

Each rival takes a task of `counts.py`, the training X and y, and the test X and y. It returns the
probability of each test value, or None for a task that it cannot take.
"""

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.optimize import minimize_scalar
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor

TREES = {"n_estimators": 300, "min_samples_leaf": 3, "max_features": 0.4, "random_state": 0}


def numbers(task, X, X_test):
    """The standardised coordinates and covariates of both tables, and then their exposures."""
    both, name = pd.concat([X, X_test]), task.arguments.get("exposure")
    exposure = both.pop(name).to_numpy(float) if name else np.ones(len(both))
    both = pd.get_dummies(both, drop_first=True).to_numpy(float)
    scales = both[: len(X)].std(axis=0)
    scales[:2] = scales[:2].mean()
    both = (both - both[: len(X)].mean(axis=0)) / scales
    return *np.split(both, [len(X)]), *np.split(exposure, [len(X)])


def of_own_class(chances, y, y_test):
    """Each test row's chance of its class. No class gets less than one training row's share."""
    chances = np.clip(chances, 1 / len(y), 1)
    own = (chances * (np.unique(y) == y_test[:, None])).sum(axis=1) / chances.sum(axis=1)
    return np.where(own > 0, own, 1 / len(y))


def class_by_class(chance_of, y, y_test):
    """From a model of each class against the others. Two classes need only one."""
    classes = np.unique(y)
    if len(classes) > 2:
        return of_own_class(
            np.column_stack([chance_of(1.0 * (y == k)) for k in classes]), y, y_test
        )
    second = chance_of(1.0 * (y == classes[1]))
    return of_own_class(np.column_stack([1 - second, second]), y, y_test)


def overdispersed(task, rate, exposure, shape):
    """The beta-binomial law for trials, and otherwise the negative binomial."""
    if task.kind == "binomial":
        return stats.betabinom(exposure.astype(int), shape * rate, shape * (1 - rate))
    return stats.nbinom(shape, shape / (shape + rate * exposure))


def forest(task, X, y, X_test, y_test):
    """A random forest. Counts scatter about its mean as they do about its out-of-bag means."""
    X, X_test, exposure, test_exposure = numbers(task, X, X_test)
    if task.kind == "classes":
        return of_own_class(
            RandomForestClassifier(**TREES).fit(X, y).predict_proba(X_test), y, y_test
        )
    model = RandomForestRegressor(oob_score=True, **TREES).fit(X, y / exposure, exposure)
    least = 0.01 * y.sum() / exposure.sum()
    left_out, rate = (
        np.maximum(model.oob_prediction_, least),
        np.maximum(model.predict(X_test), least),
    )
    best = minimize_scalar(
        lambda x: -overdispersed(task, left_out, exposure, np.exp(x)).logpmf(y).sum(),
        bounds=(-4, 9),
    )
    return overdispersed(task, rate, test_exposure, np.exp(best.x)).pmf(y_test)


def gpboost_model(task, X, y, X_test, y_test):
    """GPBoost with straight slopes and 20 Vecchia neighbours. Counts are negative binomial."""
    import gpboost

    if task.kind == "binomial":
        return None
    X, X_test, exposure, test_exposure = numbers(task, X, X_test)
    design, test_design = (np.c_[np.ones(len(x)), x[:, 2:]] for x in (X, X_test))
    nodes, weights = special.roots_hermitenorm(200)

    def fitted(likelihood, y):
        """The model, and its linear predictor in each test row at the nodes of a quadrature."""
        model = gpboost.GPModel(
            gp_coords=X[:, :2], likelihood=likelihood, gp_approx="vecchia", num_neighbors=20
        )
        model.fit(y=y, X=design, offset=np.log(exposure))
        latent = model.predict(
            gp_coords_pred=X_test[:, :2],
            X_pred=test_design,
            offset_pred=np.zeros(len(X_test)),
            predict_var=True,
            predict_response=False,
        )
        return model, latent["mu"] + np.sqrt(latent["var"]) * nodes[:, None]

    def average(x):
        return np.average(x, axis=0, weights=weights)

    if task.kind == "classes":
        return class_by_class(
            lambda z: average(special.expit(fitted("bernoulli_logit", z)[1])), y, y_test
        )
    model, latent = fitted("negative_binomial", y.astype(float))
    shape = np.ravel(model.get_aux_pars())[0]
    return average(overdispersed(task, np.exp(latent), test_exposure, shape).pmf(y_test))


def gp_classifier(task, X, y, X_test, y_test):
    """`GaussianProcessClassifier` on the coordinates and covariates, for up to 1,000 rows."""
    if task.kind != "classes" or len(y) > 1000:
        return None
    X, X_test, *_ = numbers(task, X, X_test)
    model = GaussianProcessClassifier(ConstantKernel() * Matern(np.ones(X.shape[1])))
    return of_own_class(model.fit(X, y).predict_proba(X_test), y, y_test)


def normal_model(task, X, y, X_test, y_test):
    """This package with `family="normal"`: indicators are clipped, and rates are rounded."""
    arguments = {"family": "normal", **task.arguments}
    if task.kind == "classes":
        model = MaternSPDERegressor(**arguments)
        return class_by_class(lambda z: model.fit(X, z).predict(X_test), y, y_test)
    *_, exposure, test_exposure = numbers(task, X, X_test)
    columns = X.columns.drop(arguments.pop("exposure", []))
    model = TypeGFieldRegressor(random_state=0, **arguments).fit(X[columns], y / exposure)
    rate = model.predict_distribution(X_test[columns])
    above, below = (rate.cdf((y_test + half) / test_exposure) for half in (0.5, -0.5))
    return np.maximum(above - below * (y_test > 0), 1e-12)


RIVALS = {
    "Forest": forest,
    "GPBoost": gpboost_model,
    "GP classifier": gp_classifier,
    "Normal": normal_model,
}
