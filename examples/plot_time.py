"""
A network of stations
=====================

Generated daily readings at 30 stations, of which one is out of order for twelve days. With ``time``
the model knows that station's own level, and carries the weather on from day to day. With
``replicate`` each day stands alone.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.gaussian_process.kernels import Matern

from sklearn_typeg import MaternSPDERegressor
from sklearn_typeg.maps import predict_grid

rng, days = np.random.default_rng(1), pd.date_range("2024-03-01", periods=50)
stations = 100 * rng.random((30, 2))
in_space = np.linalg.cholesky(Matern(40, nu=1)(stations))
in_time = np.linalg.cholesky(Matern(4, nu=0.5)(np.arange(50)[:, None]))
weather = in_time @ rng.standard_normal((50, 30)) @ in_space.T
readings = 20 + 5 * weather + rng.normal(0, 3, 30) + rng.normal(0, 1, (50, 30))

X = pd.DataFrame(np.tile(stations, (50, 1)), columns=["x", "y"]).assign(day=days.repeat(30))
y, own = readings.ravel(), np.arange(len(X)) % 30 == 0
hidden = (X.day > days[41]) | (own & X.day.between(days[15], days[26]))
models = {role: MaternSPDERegressor(**{role: "day"}) for role in ("time", "replicate")}

figure, axes = plt.subplots(2, figsize=(8, 5), sharex=True, sharey=True, layout="constrained")
for ax, (role, model) in zip(axes, models.items()):
    predicted = model.fit(X[~hidden], y[~hidden]).predict_distribution(X[own])
    ax.fill_between(days, *predicted.interval(0.9), alpha=0.3, label="90% interval")
    ax.plot(days, predicted.mean())
    ax.plot(X.day[own & ~hidden], y[own & ~hidden], "k.", label="given")
    ax.plot(X.day[own & hidden], y[own & hidden], "C3.", label="held out")
    ax.set(title=f'{role}="day"', ylabel="reading")
figure.legend(*ax.get_legend_handles_labels(), ncols=3, loc="outside lower center")
figure.autofmt_xdate()
print(models["time"].summary())

# %%
# Maps of the last day with data, and of two forecasts, which fade to the trend.
grid = predict_grid(models["time"], spacing=1, time=days[[41, 43, 49]])
grid["mean"].plot(col="time")
plt.show()
