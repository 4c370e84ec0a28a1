"""Plots that check a fit: its iterates, its calibration and its tails."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from .. import diagnostics
from .._estimators.type_g import TypeGFieldRegressor
from ._axes import label_axes, new_axes, output_name


def plot_trace(model: Any, parameter: str = "eta", *, ax: Axes | None = None) -> Axes:
    """Draw a type G fit's iterates of one parameter, with the estimate dashed.

    Parameters
    ----------
    model : fitted TypeGFieldRegressor
    parameter : str, default="eta"
        A key of ``model.trace_``.
    ax : matplotlib Axes, optional
    """
    check_is_fitted(model)
    if not isinstance(model, TypeGFieldRegressor):
        raise ValueError(f"{type(model).__name__} has no iterates. Give a TypeGFieldRegressor.")
    if parameter not in model.trace_:
        raise ValueError(f"parameter must be one of {list(model.trace_)}.")
    ax, trace = ax or new_axes(), np.atleast_3d(model.trace_[parameter])
    for k, estimate in enumerate(np.atleast_1d(getattr(model, parameter + "_"))):
        if np.isfinite(estimate):
            ax.plot(np.arange(1, len(trace) + 1), trace[..., k], color=f"C{k}", linewidth=0.8)
            ax.axhline(estimate, color=f"C{k}", linestyle="--", label=f"{parameter}[{k}]")
    logarithmic = (trace > 0).all() and np.isfinite(trace).any()
    ax.set(xlabel="iteration", ylabel=parameter, yscale="log" if logarithmic else "linear")
    if trace.shape[2] > 1 and ax.lines:
        ax.legend()
    return ax


def plot_pit(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    output: int = 0,
    bins: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw the histogram of `diagnostics.pit_values`, with the 95% band of a calibrated model.

    Parameters
    ----------
    model : fitted estimator
    X, y : array-like, optional
        Held-out data; without them, leave-one-out.
    output : int, default=0
    bins : int, default=10
    ax : matplotlib Axes, optional
    """
    ax, values = ax or new_axes(), diagnostics.pit_values(model, X, y)
    values = values.reshape(len(values), -1)[:, output]
    values = values[~np.isnan(values)]
    low, high = np.array(stats.binom.interval(0.95, len(values), 1 / bins)) * bins / len(values)
    ax.hist(values, bins=bins, range=(0, 1), density=True, edgecolor="white")
    ax.axhspan(low, high, color="0.3", alpha=0.2, linewidth=0, label="95% band if calibrated")
    ax.legend(loc="lower center")
    label_axes(ax, f"PIT of {output_name(model, output)}", "density")
    ax.set_xlim(0, 1)
    return ax


def plot_qq(
    model: Any,
    *,
    output: int = 0,
    n_simulations: int = 20,
    random_state: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw `diagnostics.qq_envelope`. A model that fits keeps zero within the band.

    Parameters
    ----------
    model : fitted estimator
    output : int, default=0
    n_simulations : int, default=20
    random_state : int, RandomState or Generator, optional
    ax : matplotlib Axes, optional
    **style
        Passed to ``plot``.
    """
    ax = ax or new_axes()
    qq = diagnostics.qq_envelope(model, n_simulations=n_simulations, random_state=random_state)
    x, band = qq.observed[:, output], (qq.lower[:, output], qq.upper[:, output])
    (line,) = ax.plot(x, qq.difference[:, output], **style)
    ax.fill_between(x, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.axhline(0, color="black", linewidth=0.8)
    name = output_name(model, output)
    label_axes(ax, f"quantile of the {name} field given the data", "simulated less observed")
    return ax
