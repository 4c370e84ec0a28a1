"""
From points to a finished map
=============================

Zinc in the topsoil of the Meuse flood plain: validate in blocks, map it, find where it probably
exceeds a limit, average it over parcels, and write a GeoTIFF. This needs the ``geo`` extra, and
rioxarray for the file.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import rioxarray
import shapely
from matplotlib.colors import LogNorm
from sklearn.model_selection import cross_val_score

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor
from sklearn_typeg.datasets import load_meuse
from sklearn_typeg.maps import block_average, predict_grid
from sklearn_typeg.metrics import crps_scorer
from sklearn_typeg.model_selection import SpatialBlockKFold
from sklearn_typeg.plotting import plot_variogram

meuse = load_meuse(as_frame=True).frame
sites = gpd.GeoDataFrame(geometry=gpd.points_from_xy(meuse.x, meuse.y), crs="EPSG:28992")
zinc = meuse["zinc"]

# %%
# Validate on blocks of 400 m that the model has not seen, and check the variogram.
folds = SpatialBlockKFold(5, block_size=400)
model = TypeGFieldRegressor(random_state=0)
for one in (MaternSPDERegressor(), model):
    crps = -cross_val_score(one, sites, zinc, cv=folds, scoring=crps_scorer).mean()
    print(f"{type(one).__name__}: CRPS {crps:.0f} ppm")
model.fit(sites, zinc)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for _, test in folds.split(sites):
    sites.iloc[test].plot(ax=left, markersize=14)
left.set(title="the five folds", xticks=[], yticks=[], xlabel="", ylabel="")
plot_variogram(model, ax=right)

# %%
# Map the plain, which is here taken to be a band around the sites.
plain = shapely.concave_hull(sites.union_all(), 0.15).buffer(80)
grid = predict_grid(model, spacing=20, bounds=plain.bounds, quantiles=[0.05, 0.95])
x, y = np.meshgrid(grid.x, grid.y)
cells = gpd.GeoSeries.from_xy(x.ravel(), y.ravel(), crs=sites.crs)
grid["above_500"] = grid["mean"].copy(
    data=1 - model.predict_distribution(cells).cdf(500).reshape(x.shape)
)
grid = grid.where(shapely.contains_xy(plain, x, y))

figure, axes = plt.subplots(1, 3, figsize=(12, 4.2), layout="constrained")
grid["mean"].plot(ax=axes[0], norm=LogNorm(), cbar_kwargs={"label": "ppm"})
grid["std"].plot(ax=axes[1], cmap="magma", cbar_kwargs={"label": "ppm"})
grid["above_500"].plot(ax=axes[2], cmap="Reds", vmin=0, vmax=1, cbar_kwargs={"label": ""})
for ax, title in zip(axes, ["zinc", "its standard deviation", "probability of over 500 ppm"]):
    sites.plot(ax=ax, color="white", edgecolor="black", linewidth=0.3, markersize=8)
    ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")

# %%
# The mean over a parcel is better known than any point within it.
west, south, east, north = plain.bounds
corners = [(a, b) for a in np.arange(west, east, 400) for b in np.arange(south, north, 400)]
squares = gpd.GeoSeries([shapely.box(a, b, a + 400, b + 400) for a, b in corners], crs=sites.crs)
parcels = gpd.GeoDataFrame(geometry=squares.intersection(plain))
parcels = parcels[parcels.area > 20_000]
averages = block_average(model, parcels)
parcels = parcels.assign(mean=averages.mean(), risk=1 - averages.cdf(500))

figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
parcels.plot("mean", ax=axes[0], legend=True, edgecolor="white")
parcels.plot("risk", ax=axes[1], legend=True, edgecolor="0.6", cmap="Reds", vmin=0, vmax=1)
for ax, title in zip(axes, ["mean zinc (ppm)", "probability that it is over 500"]):
    ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")

# %%
# Each variable becomes a band of the GeoTIFF.
with TemporaryDirectory() as folder:
    grid.rio.to_raster(Path(folder) / "zinc.tif")
    with rioxarray.open_rasterio(Path(folder) / "zinc.tif") as raster:
        print(raster.rio.crs, raster.long_name)
plt.show()
