"""
A species map
=============

Generated trawls for a fish that likes middling depths, and is patchy besides. The classifier finds
the curve in depth and the patches, and says where it is unsure. The catches also give a density.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from sklearn_typeg import MaternSPDEClassifier, TypeGFieldRegressor
from sklearn_typeg.datasets import make_field
from sklearn_typeg.maps import predict_grid
from sklearn_typeg.plotting import plot_effects


def depth(x, y):
    return 30 + 2.5 * x + 25 * np.sin(y / 12)


rng = np.random.default_rng(0)
sites, patches = make_field(700, kappa=12, nugget_std=0, random_state=3)
trawls = pd.DataFrame(100 * sites, columns=["x", "y"])
trawls["depth"] = depth(trawls.x, trawls.y)
hours = rng.uniform(0.8, 1.2, len(trawls))
catch = rng.poisson(hours * np.exp(0.5 + patches - ((trawls.depth - 150) / 60) ** 2))

presence = MaternSPDEClassifier().fit(trawls, catch > 0)
density = TypeGFieldRegressor(family="poisson", exposure="hours")
density.fit(trawls.assign(hours=hours), catch)

seabed = xr.Dataset(coords={"x": np.arange(0.5, 100), "y": np.arange(0.5, 100)})
seabed["depth"] = depth(seabed.x, seabed.y)
chance, per_hour = predict_grid(presence, seabed), predict_grid(density, seabed)

figure, axes = plt.subplots(2, 2, figsize=(9, 7.2), layout="constrained")
for ax, values, title, style in [
    (axes[0, 0], chance["mean"], "probability of a catch", {"vmin": 0, "vmax": 1}),
    (axes[0, 1], chance["std"], "its standard deviation", {"cmap": "magma"}),
    (axes[1, 0], per_hour["mean"], "fish per hour", {"cmap": "YlGnBu"}),
]:
    values.plot(ax=ax, cbar_kwargs={"label": ""}, **style)
    ax.set(title=title, xlabel="km east", ylabel="km north", aspect=1)
axes[0, 0].scatter(trawls.x, trawls.y, 4, np.where(catch > 0, "white", "black"), linewidths=0)
plot_effects(presence, axes=[axes[1, 1]])
plt.show()
