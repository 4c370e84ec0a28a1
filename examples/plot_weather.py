"""
Fit, map and check
==================

Forecast errors of pressure and temperature in the Pacific Northwest, fitted together on the
sphere. The type G spread follows the data: it is wide where the field has been rough.
"""

import matplotlib.pyplot as plt

from sklearn_typeg import TypeGFieldRegressor, plotting
from sklearn_typeg.datasets import load_pacific_northwest

X, y = load_pacific_northwest(return_X_y=True, as_frame=True)
model = TypeGFieldRegressor(geometry="lonlat", mesh=600, n_chains=2, random_state=0).fit(X, y)

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
plotting.plot_mesh(model.mesh_, X, ax=axes[0])
plotting.plot_mean(model, X, ax=axes[1])
plotting.plot_std(model, X, ax=axes[2])

# %%
# The two errors are negatively correlated. Both chains of the optimiser should end in the same
# place, held-out PIT values should be flat, and the QQ band should contain zero.

figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
plotting.plot_covariance(model, outputs=(0, 1), ax=axes[0, 0])
plotting.plot_trace(model, "kappa", ax=axes[0, 1])
plotting.plot_pit(model.gaussian_, ax=axes[1, 0]).set_title("Gaussian fit: humped, so too wide")
plotting.plot_qq(model, random_state=0, ax=axes[1, 1]).set_title("Type G fit")
plt.show()
