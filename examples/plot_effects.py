"""
From a raw table to effects and a map
=====================================

A table of soil samples has a text column, a covariate with gaps, and an effect that levels off. It
goes into the model as it is. The data are simulated, so that the true effect can be drawn beside
the fitted one. The map needs the ``geo`` extra.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from sklearn_typeg import TypeGFieldRegressor
from sklearn_typeg.datasets import make_field
from sklearn_typeg.maps import predict_grid
from sklearn_typeg.plotting import plot_effects

rng = np.random.default_rng(0)
sites, field = make_field(400, kappa=8, random_state=0)


def landscape(x, y):
    elevation = 300 + 200 * np.sin(9 * x) * np.cos(7 * y) + 100 * np.sin(23 * y + 11 * x)
    soil = np.select([np.sin(14 * x + 5 * y) > 0.5, np.cos(17 * y) > 0.3], ["peat", "clay"], "sand")
    return {"elevation": elevation, "soil": soil, "slope": 8 + 6 * np.sin(31 * x - 19 * y)}


def of_elevation(elevation):
    return 2 * np.tanh((elevation - 200) / 100)


table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], **landscape(*sites.T)})
carbon = 10 + of_elevation(table.elevation) + 1.5 * (table.soil == "peat") - 0.1 * table.slope
carbon += 0.7 * field + 0.2 * rng.standard_normal(len(table))
table.loc[rng.random(len(table)) < 0.1, "slope"] = np.nan
print(table.head())

# %%
# The summary says which effects were found to be curved.
model = TypeGFieldRegressor(random_state=0).fit(table, carbon)
print(*(note for note in model.summary(standard_errors=False).notes if "effect" in note), sep="\n")

axes = plot_effects(model)
heights = np.sort(table.elevation)
truth = of_elevation(heights) - of_elevation(heights).mean()
axes[0].plot(heights, truth, "k--", label="true")
axes[0].legend()

# %%
# Covariate rasters, of numbers or of text, carry the effects on to a map.
x = y = np.linspace(0, 1, 120)
layers = {name: (("y", "x"), values) for name, values in landscape(*np.meshgrid(x, y)).items()}
grid = predict_grid(model, like=xr.Dataset(layers, {"x": x, "y": y}))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
grid["mean"].plot(ax=left)
grid["std"].plot(ax=right, cmap="magma")
plt.show()
