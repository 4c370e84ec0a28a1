"""One global field against moving windows, on Argo temperatures at three depths.

Usage: python benchmarks/globe.py [stationary] [gaussian] [nig] [workers]

A tenth of the profiles is held out. Finished windows are kept in build/windows, so a run can be
resumed; delete that folder to time them afresh. Maps go to build/.
"""

import time
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
from common import external, main, show, warm_up
from dask.distributed import Client
from sklearn.model_selection import train_test_split

import sklearn_typeg as st
from sklearn_typeg.plotting import plot_windows

BUILD = Path(__file__).parents[1] / "build"
LOCAL = {"mesh": 750, "nu": 1, "long_range": False, "dependence": "triangular"}
"""Each window's model. The automatic mesh would have two to three times as many nodes."""
DEPTHS = ["temp100", "temp150", "temp200"]


def argo():
    frame = external("argo_2016.csv.gz")
    if frame is None:
        raise SystemExit
    return train_test_split(
        frame[["lon", "lat", "day"]], frame[DEPTHS], test_size=0.1, random_state=0
    )


def windows(estimator, **arguments):
    trend = st.SeasonalTrendRegressor(n_harmonics=1)
    shared = {"window": 2000, "margin": 300, "min_samples": 50, "geometry": "lonlat", "n_jobs": -1}
    return st.MovingWindowRegressor(estimator, trend=trend, **shared | arguments)


def report(name, model, X, X_test, y, y_test):
    start = time.perf_counter()
    model.fit(X, y)
    row = {"fit seconds": time.perf_counter() - start}
    predicted = model.predict_distribution(X_test)
    row |= dict(zip(DEPTHS, predicted.crps(y_test).mean(axis=0)))
    row["RMSE"] = np.sqrt(((predicted.mean() - y_test.to_numpy()) ** 2).mean())
    row["coverage"] = (np.abs(predicted.cdf(y_test) - 0.5) < 0.45).mean()
    if hasattr(model, "windows_"):
        status, rows = model.windows_["status"], model.windows_["n_samples"]
        row |= {kind: (status == kind).sum() for kind in ("fitted", "skipped", "failed")}
        row["rows each"] = rows[status == "fitted"].mean()
    else:
        row["correlation, 100 and 150 dbar"] = model.correlation_[0, 1]
    show("Held-out CRPS at each depth, and coverage of 90% intervals", {name: row})
    return model


def stationary():
    model = st.MaternSPDERegressor(geometry="lonlat", dependence="triangular")
    report("one Gaussian field", model, *argo())
    report("the same without a long-range field", model.set_params(long_range=False), *argo())


def compare_nuggets(name, estimator):
    for nugget in ("independent", "correlated"):
        model = windows(estimator.set_params(nugget=nugget), checkpoint_dir=BUILD / "windows")
        report(f"{name} windows, {nugget} nugget", model, *argo())
    return model


def gaussian():
    model = compare_nuggets("Gaussian", st.MaternSPDERegressor(**LOCAL))
    figure, axes = plt.subplots(2, 2, figsize=(12, 6), layout="constrained")
    for ax, (column, title) in zip(
        axes.flat,
        {
            "range_1": "Range at 150 dbar (km)",
            "sigma_1": "Standard deviation at 150 dbar (°C)",
            "correlation_2_0": "Field correlation, 100 and 200 dbar",
            "nugget_correlation_2_0": "Nugget correlation, 100 and 200 dbar",
        }.items(),
    ):
        plot_windows(model, column, log="correlation" not in column, ax=ax).set_title(title)
    figure.savefig(BUILD / "argo_windows.png", dpi=90)


TYPE_G = st.TypeGFieldRegressor(**LOCAL, n_draws=40, tol=1, nugget="correlated", random_state=0)
"""The Argo paper's model of a window."""


def nig():
    model = windows(TYPE_G, checkpoint_dir=BUILD / "windows")
    report("NIG windows, correlated nugget", model, *argo())


def workers():
    """The Argo paper's model in the South Indian Ocean, on one Dask worker and on two."""
    X, _, y, _ = argo()
    region, seconds = X.lon.between(50, 100) & X.lat.between(-45, -10), {}
    for n in (1, 2):
        with (
            Client(
                n_workers=n, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            ) as client,
            joblib.parallel_config(backend="dask"),
        ):
            client.run(warm_up)
            start = time.perf_counter()
            model = windows(TYPE_G).fit(X[region], y[region])
            seconds[n] = time.perf_counter() - start
    table = {n: {"seconds": t, "speed-up": seconds[1] / t} for n, t in seconds.items()}
    show(f"Dask workers, for {(model.windows_['status'] == 'fitted').sum()} windows", table)


if __name__ == "__main__":
    main(stationary, gaussian, nig, workers)
