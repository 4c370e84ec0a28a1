"""
Moving windows
==============

A field that is twenty times as variable in the east as in the west. One stationary model gives
the same spread everywhere; local fits follow the change.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_typeg import MaternSPDERegressor, MovingWindowRegressor, plotting
from sklearn_typeg.datasets import make_field
from sklearn_typeg.metrics import crps_scorer

X, y = make_field(2500, kappa=25, nugget_std=0.2, random_state=0)
y *= np.exp(3 * X[:, 0])
stationary = MaternSPDERegressor().fit(X[:1500], y[:1500])
windows = MovingWindowRegressor(MaternSPDERegressor(), window=0.25).fit(X[:1500], y[:1500])

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for model, ax in zip((stationary, windows), axes):
    plotting.plot_std(model, X, ax=ax, vmin=0, vmax=10)
    ax.set_title(f"{type(model).__name__}, CRPS {-crps_scorer(model, X[1500:], y[1500:]):.2f}")
plotting.plot_windows(windows, "sigma", log=True, ax=axes[2]).set_title("Each window's sigma")
plt.show()
