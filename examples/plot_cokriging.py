"""
Mapping a costly metal with cheap ones
======================================

Suppose that lead had been measured in only one in five of the Meuse samples, and copper and zinc in
all of them. Leave NaN in the gaps, and fit the three together. The map needs the ``geo`` extra.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

from sklearn_typeg import TypeGFieldRegressor
from sklearn_typeg.datasets import load_meuse
from sklearn_typeg.maps import predict_grid

meuse = load_meuse(as_frame=True).frame
sites, hidden = meuse[["x", "y"]], np.arange(len(meuse)) % 5 > 0
metals = meuse[["lead", "copper", "zinc"]].assign(lead=meuse["lead"].mask(hidden))

together = TypeGFieldRegressor(random_state=0).fit(sites, metals)
alone = TypeGFieldRegressor(random_state=0).fit(sites[~hidden], metals[["lead"]][~hidden])
models = {"lead alone": alone, "with copper and zinc": together}
print("The outputs' dependence is", together.dependence_)

# %%
# At a sample that lacks lead, the prediction uses that sample's own copper and zinc.
truth = meuse["lead"][hidden].to_numpy()
figure, axes = plt.subplots(1, 2, figsize=(8, 3.8), sharex=True, sharey=True, layout="constrained")
for ax, (title, model) in zip(axes, models.items()):
    predicted = model.predict_distribution(sites[hidden])
    lower, median, upper = (predicted.ppf(q)[:, 0] for q in (0.05, 0.5, 0.95))
    crps = predicted.crps(truth[:, None])[:, 0].mean()
    ax.errorbar(truth, median, [median - lower, upper - median], fmt=".", elinewidth=0.4)
    ax.plot([30, 700], [30, 700], color="black", linewidth=0.8)
    ax.set(xlabel="true lead (ppm)", title=f"{title}: CRPS {crps:.0f}")
axes[0].set_ylabel("median and 90% interval")

# %%
# Between the samples, lead follows the maps of the other two.
figure, axes = plt.subplots(1, 2, figsize=(8, 4.4), layout="constrained")
for ax, (title, model) in zip(axes, models.items()):
    grid = predict_grid(model, spacing=25, bounds=(178400, 329600, 181500, 333700), mask=350)
    lead = grid["mean"].values.reshape(-1, len(grid.y), len(grid.x))[0]
    image = ax.pcolormesh(grid.x, grid.y, lead, norm=LogNorm(40, 500))
    ax.plot(*sites[~hidden].to_numpy().T, "o", color="white", mec="black", markersize=4)
    ax.set(title=title, aspect="equal", xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="lead (ppm)")
plt.show()
