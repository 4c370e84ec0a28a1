"""
Why a non-Gaussian model
========================

Zinc in the Meuse flood plain is high and erratic along the river, and low and even away from it. A
Gaussian process has one variance for the whole map, so its intervals are too wide inland, too
narrow by the river, and reach below zero. The type G model finds a warp of y by itself.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from scipy.spatial import KDTree
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import KFold, cross_val_score

from sklearn_typeg import TypeGFieldRegressor
from sklearn_typeg.datasets import load_meuse
from sklearn_typeg.metrics import crps_scorer

meuse = load_meuse()
X, zinc = meuse.data / 1000, meuse.target[:, 3]
gp = GaussianProcessRegressor(ConstantKernel() * Matern() + WhiteKernel(0.1), normalize_y=True)
field, folds = TypeGFieldRegressor(random_state=0), KFold(5, shuffle=True, random_state=0)

axes = np.linspace(X.min(axis=0) - 0.15, X.max(axis=0) + 0.15, 220).T
pixels = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
near = KDTree(X).query(pixels)[0] < 0.22
_, std = clone(gp).fit(X, zinc).predict(pixels[near], return_std=True)
predicted = clone(field).fit(X, zinc).predict_distribution(pixels[near])
lower, upper = predicted.interval(0.9)

figure, panels = plt.subplots(1, 3, figsize=(11, 4.4), layout="constrained")
levels, widths = {"norm": LogNorm(100, 2000)}, {"norm": LogNorm(100, 2000), "cmap": "magma"}
maps = [(predicted.mean(), levels), (2 * 1.645 * std, widths), (upper - lower, widths)]
images = []
for ax, (values, style) in zip(panels, maps):
    image = np.full(len(pixels), np.nan)
    image[near] = values
    images.append(ax.pcolormesh(*axes, image.reshape(220, 220), **style))
    ax.set(aspect=1, xticks=[], yticks=[])
panels[0].scatter(*X.T, c=zinc, s=14, edgecolors="white", linewidths=0.5, **levels)
panels[0].set_title("Zinc: the type G mean,\nand the 155 samples")
for ax, model in zip(panels[1:], (gp, field)):
    crps = -cross_val_score(model, X, zinc, cv=folds, scoring=crps_scorer).mean()
    ax.set_title(f"{type(model).__name__}\nheld-out CRPS {crps:.0f} ppm")
bar = {"extend": "both", "ticks": [100, 200, 500, 1000, 2000], "format": "%d"}
figure.colorbar(images[0], ax=panels[0], label="ppm", **bar)
figure.colorbar(images[2], ax=panels[1:], label="width of the 90% interval (ppm)", **bar)
plt.show()
