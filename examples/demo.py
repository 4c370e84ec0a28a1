"""Compare both main estimators with a Gaussian process, and save maps. Run by ``make demo``."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import KFold, cross_val_score

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor
from sklearn_typeg.datasets import load_pacific_northwest
from sklearn_typeg.metrics import crps_scorer, make_crps_scorer
from sklearn_typeg.plotting import plot_mean, plot_std

data = load_pacific_northwest()
X, y, folds = data.data, data.target, KFold(5, shuffle=True, random_state=0)
models = [MaternSPDERegressor(), TypeGFieldRegressor(random_state=0)]

print("Five-fold CRPS, lower is better. The first run also compiles the solver.")
print(f"{'':<26}{'pressure (Pa)':>15}{'temperature (C)':>17}")
gp = GaussianProcessRegressor(ConstantKernel() * Matern(3.0) + WhiteKernel(0.1), normalize_y=True)
with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
    scores = [-cross_val_score(gp, X, one, cv=folds, scoring=crps_scorer).mean() for one in y.T]
print(f"{type(gp).__name__:<26}{scores[0]:>15.1f}{scores[1]:>17.3f}", flush=True)

each_output = make_crps_scorer("raw_values")
for model in models:
    scores = -np.mean(
        [each_output(model.fit(X[a], y[a]), X[b], y[b]) for a, b in folds.split(X)], 0
    )
    print(f"{type(model).__name__:<26}{scores[0]:>15.1f}{scores[1]:>17.3f}", flush=True)

figure, axes = plt.subplots(2, 4, figsize=(17, 6), layout="constrained")
for model, row in zip(models, axes):
    model.fit(X, y)
    for k, name in enumerate(data.target_names):
        for plot, ax in zip((plot_mean, plot_std), row[2 * k :]):
            plot(model, X, output=k, ax=ax)
            ax.set(title=f"{type(model).__name__}: {name}", xlabel="longitude", ylabel="latitude")
path = Path("build/demo.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=100)
print(f"Maps of mean and spread: {path}")
