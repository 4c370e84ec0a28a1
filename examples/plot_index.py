"""
A yearly index
==============

Generated hauls of a stock that rises, falls and moves east. About half of them are empty, and the
effort moves west, so the hauls are no fair sample of the region. Joint draws on a grid give each
year's biomass and centre of gravity, with intervals.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_typeg import TypeGFieldRegressor
from sklearn_typeg.maps import aggregate

YEARS = np.arange(2018, 2024)


def density(rows):
    """The true kilograms in a square kilometre."""
    step = rows.year.to_numpy() - YEARS[0]
    distance = np.hypot(rows.x - 40 - 5 * step, rows.y - 50).to_numpy()
    return np.array([30, 50, 45, 20, 25, 40])[step] * np.exp(-((distance / 28) ** 2))


rng = np.random.default_rng(0)
hauls = pd.DataFrame({"year": YEARS.repeat(120), "y": rng.uniform(0, 100, 720)})
hauls["x"] = 100 * rng.beta(1, 0.8 + 0.2 * (hauls.year - YEARS[0]))
root = np.sqrt(density(hauls))
catch = 2.5 * root * rng.standard_gamma(rng.poisson(root / 2.5))

model = TypeGFieldRegressor(coords=["x", "y"], time="year").fit(hauls, catch)

cells = pd.DataFrame(np.mgrid[2:100:4, 2:100:4].reshape(2, -1).T, columns=["x", "y"])
grid = cells.assign(area=16).merge(pd.DataFrame({"year": YEARS}), how="cross")


def easting(draws, rows, weights):
    """The stock's centre of gravity, from west to east."""
    return (weights * rows.x.to_numpy()) @ draws / (weights @ draws)


index = aggregate(model, grid, weights=grid.area / 1000, by="year", random_state=0)
centre = aggregate(model, grid, weights="area", by="year", statistic=easting, random_state=0)
print(index.to_frame().round(1))

# %%
# The bars are 95% intervals. Each year has a level of its own, but the years share much of their
# map, so the centre moves less than the true one.

truth = density(grid).reshape(len(cells), len(YEARS))
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, found, true, label in [
    (axes[0], index, 16 * truth.sum(axis=0) / 1000, "biomass (tonnes)"),
    (
        axes[1],
        centre,
        cells.x.to_numpy() @ truth / truth.sum(axis=0),
        "centre of gravity (km east)",
    ),
]:
    ax.errorbar(
        YEARS, found.mean(), np.abs(found.interval(0.95) - found.mean()), fmt="o", label="model"
    )
    ax.plot(YEARS, true, color="0.3", label="truth")
    ax.set(xlabel="year", ylabel=label)
axes[0].plot(YEARS, 10 * catch.reshape(len(YEARS), -1).mean(axis=1), "x", label="mean of the hauls")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
plt.show()
