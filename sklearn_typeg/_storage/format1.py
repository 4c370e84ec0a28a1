"""The migration of a stored state from format 1 to format 2.

Format 1 kept the fit among the attributes, as "_solution", and told its kind by its keys.
"""

from typing import Any

import numpy as np

Plain = dict[str, Any]
"""An object in its stored form, as a dict of plain data."""


def upgraded(state: Plain) -> Plain:
    """Convert a state of format 1 to format 2."""
    attributes = dict(state["attributes"])
    old, fitted = attributes.pop("_solution", None), None
    if old is not None:
        convert = _model if "encoding" in old else _windows if "boxes" in old else _trend
        fitted = convert(old, attributes)
    return {"format": 2, "attributes": attributes, "fitted": fitted}


def _trend(old: Plain, attributes: Plain) -> Plain:
    """A seasonal trend in format 2, from its "_solution" and its estimator's attributes."""
    coefficients = np.column_stack([attributes["intercept_"], np.atleast_2d(attributes["coef_"])])
    return old | {"kind": "trend", "centre": attributes["centre_"], "coefficients": coefficients}


def _windows(old: Plain, attributes: Plain) -> Plain:
    """Moving windows in format 2, from their "_solution" and their estimator's attributes."""
    layout = ("coords", "covariates", "replicate", "labels", "seasonal", "time", "spherical")
    tiling = {key: old[key] for key in ("boxes", "members", "home")} | {
        "layout": {key: old[key] for key in layout},
        "side": attributes["window_"],
        "rows": old["rows"] | {"seasonal": old["seasonal"]},
    }
    return {"kind": "windows", "tiling": tiling, "windows": old["results"], "y": old["y"]}


def _model(old: Plain, attributes: Plain) -> Plain:
    """A joint model in format 2, from its "_solution" and its estimator's attributes."""
    solution = {key: old[key] for key in ("data", "x", "beta")} | {
        "description": _description(old, attributes),
        "space": {"parameters": old["parameters"]},
        "n_iter": attributes["n_iter_"],
        "converged": attributes["converged_"],
    }
    if "log_likelihood_" in attributes:
        jacobian = (~np.isnan(old["data"]["y"])).sum(axis=0) @ np.log(old["encoding"]["scale"])
        solution["log_likelihood"] = attributes["log_likelihood_"] + jacobian
        solution["information"] = old["information"]
    else:
        solution |= {"draws": old["model"].get("draws"), "r_hat": attributes["r_hat_"]}
    estimates = {name: attributes[name + "_"] for name in old["reported"]}
    return {
        "kind": "model",
        "encoding": old["encoding"],
        "solution": solution,
        "estimates": estimates,
    }


def _description(old: Plain, attributes: Plain) -> Plain:
    """The "description" of format 2, which gives the kind of field, its nugget and its parts."""
    model, rho = old["model"], old["parameters"]["nugget_rho"]
    dimension = len(old["encoding"]["frame"]["centre"])
    nugget = {
        "n_outputs": len(old["encoding"]["scale"]),
        "correlated": model.get("correlated", bool(np.any(rho["free"]) or rho["value"].any())),
        "heavy_tailed": model.get("heavy_tailed", False),
    }
    common = {"dimension": dimension, "nugget": nugget} | model
    if "name" in model:
        return common | {"kind": "multivariate"}
    if "interaction" in model:
        return common | {"kind": "conditional"}
    if "order" in model:
        return common | {"kind": "system", "tied": "noise_kappa" not in old["parameters"]}
    anisotropy, long_range = (_part(x, model, attributes) for x in ("anisotropy", "long_range"))
    common["parts"] = [anisotropy, long_range | {"mesh": model.get("coarse_mesh")}]
    common["nu"] = model["alpha"] - dimension / 2
    if "laws" in model:
        return common | {"kind": "type_g", "laws": tuple(model["laws"])}
    return common | {"kind": "matern"}


def _part(name: str, model: Plain, attributes: Plain) -> Plain:
    """The record in format 2 of whether the model has "anisotropy" or "long_range", and why."""
    used, chosen = attributes[name + "_"], model["wishes"][name] == "auto"
    reason = "chosen by BIC" if chosen else "as requested"
    return {"kind": name, "wanted": None if chosen else used, "reason": reason, "used": used}
