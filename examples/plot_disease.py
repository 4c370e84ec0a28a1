"""
A disease map
=============

Generated cases in 90 districts of very different sizes and populations. The raw ratios of the small
districts are mostly chance. The model lets each district borrow from its neighbours, and the more
cases a district has, the more its risk follows them.
"""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

from sklearn_typeg import MaternSPDERegressor
from sklearn_typeg.maps import predict_grid
from sklearn_typeg.plotting import plot_mean

rng = np.random.default_rng(0)
country = shapely.Point(50, 50).buffer(50)
seats = np.vstack([rng.uniform(15, 85, (50, 2)), rng.normal([35, 40], 7, (40, 2))])
cells = shapely.voronoi_polygons(shapely.multipoints(seats), extend_to=country)
districts = gpd.GeoDataFrame(geometry=shapely.intersection(shapely.get_parts(cells), country))
districts["expected"] = rng.lognormal(2.2, 0.9, len(districts))

middles = districts.centroid
risk = np.exp(0.5 * np.sin(middles.x / 14) * np.cos(middles.y / 20) + rng.normal(0, 0.15, 90))
cases = pd.Series(rng.poisson(districts.expected * risk), name="cases")

model = MaternSPDERegressor(family="poisson", exposure="expected").fit(districts, cases)
print(model.specification_)

# %%
# Without the column of expected cases, a map is of the relative risk. The finer map has a step
# at each border, where one district's own effect gives way to the next one's.

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained", sharey=True)
style = {"cmap": "RdBu_r", "vmin": 0, "vmax": 2}
districts.plot(cases / districts.expected, ax=axes[0], **style)
predict_grid(model, mask=districts)["mean"].plot(ax=axes[1], add_colorbar=False, **style)
plot_mean(model, districts[["geometry"]], ax=axes[2], **style)
for ax, title in zip(axes, ["Cases over expected cases", "A finer map", "Each district's risk"]):
    ax.set(title=title, xlabel="", ylabel="", aspect=1, xlim=(0, 100), ylim=(0, 100))
plt.show()
