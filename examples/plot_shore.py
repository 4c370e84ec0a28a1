"""
A lake with a spit
==================

Generated readings in a lake whose two arms differ. Without ``domain``, each arm's values leak
across the spit between them.
"""

import matplotlib.pyplot as plt
import numpy as np
import shapely

from sklearn_typeg import MaternSPDERegressor
from sklearn_typeg.maps import predict_grid
from sklearn_typeg.plotting import plot_mesh

spit, island = shapely.box(-0.03, -2, 0.03, 0.55), shapely.Point(-0.5, 0.3).buffer(0.15)
lake = shapely.Point(0, 0).buffer(1).difference(spit).difference(island)


def salinity(x, y):
    return 10 + 3 * np.arctan2(x, y - 0.55) * np.minimum(2 * np.hypot(x, y - 0.55), 1)


rng = np.random.default_rng(0)
X = rng.uniform(-1, 1, (130, 2))
X = X[shapely.contains_xy(lake, *X.T)]
y = salinity(*X.T) + rng.normal(0, 0.3, len(X))

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for ax, domain in zip(axes, (None, lake)):
    model = MaternSPDERegressor(domain=domain).fit(X, y)
    mean = predict_grid(model, spacing=0.01, bounds=lake.bounds)["mean"]
    east, north = np.meshgrid(mean.x, mean.y)
    mean = mean.where(shapely.contains_xy(lake, east, north))
    error = np.sqrt(((mean - salinity(east, north)) ** 2).mean())
    mean.plot(ax=ax, vmin=0, vmax=20, cbar_kwargs={"label": "salinity"})
    ax.plot(*X.T, "k.", markersize=3)
    ax.set(title=f"{'with' if domain else 'without'} the shore: RMSE {error:.2f}", aspect=1)
plot_mesh(model.mesh_, X, ax=axes[2]).set(title="its mesh", xlabel="x", ylabel="y")
plt.show()
