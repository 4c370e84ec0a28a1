"""
Why a non-Gaussian model
========================

In the SIC2004 emergency data, a simulated release raises 2 of 200 gamma dose readings to more
than ten times the rest. A Gaussian process has one variance for the whole map, so those two
readings make it uncertain everywhere. A type G model keeps its precision in the rest of the
country, and carries the risk of an extreme value in its tails.

With only two high readings it treats them as possible outliers, and does not map the plume.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from sklearn_typeg import PredictiveDistribution, TypeGFieldRegressor
from sklearn_typeg.datasets import load_sic2004

data = load_sic2004()
X, y, train = data.data / 1000, data.target[:, 1], data.train

kernel = ConstantKernel() * Matern(100.0) + WhiteKernel(0.1)
gp = GaussianProcessRegressor(kernel, normalize_y=True).fit(X[train], y[train])
mean, std = gp.predict(X[~train], return_std=True)
field = TypeGFieldRegressor(random_state=0).fit(X[train], y[train])
predictions = {
    "GaussianProcessRegressor": PredictiveDistribution(mean[:, None], std[:, None]),
    "TypeGFieldRegressor": field.predict_distribution(X[~train]),
}

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
order = np.argsort(X[~train, 1])
north, truth = X[~train, 1][order], y[~train][order]
for ax, (name, predicted) in zip(axes, predictions.items()):
    lower, upper = (end[order] for end in predicted.interval(0.9))
    ax.vlines(north, lower, upper, alpha=0.35, linewidth=1, label="90% interval")
    ax.plot(north, truth, "k.", markersize=2, label="held-out reading")
    covered = np.mean((lower < truth) & (truth < upper))
    title = f"{name}\nCRPS {predicted.crps(y[~train]).mean():.1f}, {covered:.0%} covered"
    ax.set(title=title, xlabel="northing (km)", ylim=(-150, 450))
axes[0].set_ylabel("dose rate (nSv/h), cut at 450")
axes[1].legend(loc="upper right")
plt.show()
