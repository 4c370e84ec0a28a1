"""
Asymmetric cokriging
====================

After section 3.2 of Cressie and Zammit-Mangion (2016). The second output is a smoothed copy of
the first, displaced by 0.3. The first is measured only on the right, yet a model that finds the
displacement recovers its broad shape on the left too.
Kriging it alone, or with a symmetric model, cannot.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_typeg import ConditionalMaternRegressor

X, rng = np.linspace(-1, 1, 200)[:, None], np.random.default_rng(0)
known = {"kappa": [25, 75], "sigma": [1, np.sqrt(0.2)], "nugget_std": 0.5, "intercept": 0}
link = {"amplitude": 5, "radius": 0.3, "shift": -0.3}

truth = ConditionalMaternRegressor(interaction="shifted_bisquare", nu=1.5, fixed=known | link)
field = truth.fit(X, np.zeros((200, 2))).simulate(X, random_state=1, include_noise=False)[..., 0]
y = field + 0.5 * rng.normal(size=field.shape)
y[X[:, 0] < 0, 0] = np.nan

figure, (top, bottom) = plt.subplots(2, figsize=(8, 6), sharex=True, layout="constrained")
top.plot(X, y, ".", label=["first output", "second output"])
top.set_ylabel("measurements")
bottom.plot(X, field[:, 0], "k", label="truth")
for interaction in ("none", "bisquare", "shifted_bisquare"):
    model = ConditionalMaternRegressor(interaction=interaction, nu=1.5, fixed=known).fit(X, y)
    bottom.plot(X, model.predict(X)[:, 0], label=f"{interaction}, AIC {model.aic_:.0f}")
bottom.set(xlabel="s", ylabel="first output's field")
top.legend()
bottom.legend(ncols=2, fontsize="small")
print(f"Estimated shift: {model.shift_[1, 0, 0]:.2f}")
plt.show()
