"""
The four type G constructions
=============================

After Example 2 of Bolin and Wallin (2020). Four bivariate NIG processes on the line share one
operator. The first output is observed to be 0 at t = -1 and 4 at t = 1, far out in its tail, and
both outputs are predicted at t = 0.

G1 and G2 scale a whole realisation, so they explain the jump by a large variance everywhere. G3
and G4 can place it in one spot. The paper does not print its mu and eta; ours give all four the
same kurtosis. For the first output, G1 and G2 then coincide, and so do G3 and G4.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from sklearn_typeg import Mesh, TypeGFieldRegressor

nodes = np.linspace(-5, 5, 51)
mesh = Mesh(nodes, np.column_stack([np.arange(50), np.arange(1, 51)]))
# Each output needs a measurement, so the second gets one that is too vague to matter.
X, y = [[-1], [1]], [[0, 0], [4, np.nan]]
shared = {"kappa": 1, "sigma": 0.1, "rho": 0.9, "mu": 0, "nugget_std": 0, "intercept": 0}
values = np.linspace(-1.5, 4.5, 400)

figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
for column, error in zip(axes.T, (0.001, 0.5)):
    for construction, eta in {"G1": 2, "G2": 2, "G3": 1, "G4": 1}.items():
        model = TypeGFieldRegressor(
            construction=construction,
            mesh=mesh,
            fixed=shared | {"eta": eta},
            nugget_noise="normal",
            n_draws=1500,
            random_state=0,
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*not identified")  # Nothing is estimated here.
            model.fit(X, y, y_err=[[error, 100], [error, 100]])
        predicted = model.predict_distribution([[0]], include_noise=False)
        for ax, density in zip(column, np.exp(predicted.logpdf(values[:, None])).T):
            ax.plot(values, density, label=construction)
    column[0].set_title(f"measurement error {error}")
    for k, ax in enumerate(column):
        ax.set(xlabel=f"output {k + 1} at t = 0", ylabel="predictive density", yscale="log")
        ax.set_ylim(1e-3, 30)
axes[0, 0].legend()
plt.show()
