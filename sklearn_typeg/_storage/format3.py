"""From format 3 to format 4.

Format 3 had no specification, and `format3_models` puts one together from what was stored.

Up to format 3, refusing both `long_range` and `anisotropy` meant what `specification="plain"` now
says. Some fields also kept their anisotropy among the operator's parameters, as the a and b of
H = sqrt(1 + a^2 + b^2) I + [[a, b], [b, -a]] in div(H grad). A mesh whose metric T has
T' T = H^-1 gives the same operator.
"""

from typing import Any, cast

import numpy as np

from .._mesh import Frame
from .._model.held import Held
from .._model.metric import planar_metric
from .._typing import Array
from .format1 import Plain
from .format3_models import column_names, with_specification

_MILLISECONDS_IN_A_DAY = 86_400_000


def upgraded(state: Plain) -> Plain:
    attributes = dict(state["attributes"])
    if "long_range" in attributes:
        searched = attributes["long_range"] or attributes.get("anisotropy")
        attributes["specification"] = None if searched else "plain"
    fitted, deferred = _converted(state["fitted"], attributes), state.get("deferred")
    deferred = deferred and _deferred(deferred, attributes)
    return state | {"format": 4, "attributes": attributes, "fitted": fitted, "deferred": deferred}


def _converted(fitted: Plain | None, attributes: Plain) -> Plain | None:
    """A fitted model of any kind."""
    if fitted and "solution" in fitted:
        solution = _without_anisotropy_parameter(fitted["solution"])
        return with_specification(fitted | {"solution": solution}, attributes)
    if not (fitted and "models" in fitted):
        return fitted
    fixed, p, q = (
        attributes.get("fixed") or {},
        len(fitted["models"]),
        _n_covariates(fitted["models"][0]),
    )
    models = [
        _converted(one, attributes | {"fixed": Held(fixed, p).of_output(k, q)})
        for k, one in enumerate(fitted["models"])
    ]
    for model, name in zip(models, fitted["outputs"] if fitted["kind"] != "classes" else ()):
        cast(Plain, model)["specification"]["outputs"] = (name,)
    return fitted | {
        "kind": "classes" if fitted["kind"] == "classes" else "outputs",
        "models": models,
        "aliasing": fitted.get("aliasing", fitted.get("blind_spots")),
        "notes": tuple(filter(None, [fitted.get("note")])),
        "links": fitted if fitted["kind"] == "conditional" else None,
    }


def _n_covariates(model: Plain) -> int:
    return len(model["encoding"]["roles"]["covariates"])


def _deferred(old: Plain, attributes: Plain) -> Plain:
    """The data of a type G model's Gaussian fit, as X and y."""
    arguments = old["estimator"].get_params()
    if old.get("kind") == "each":
        each = [_deferred(one, attributes) for one in old["each"]]
        y = {key: np.column_stack([one["y"][key] for one in each]) for key in ("values", "errors")}
        return each[0] | {"arguments": arguments, "y": y | {"names": old["outputs"]}}
    if "source" in old:
        return {"arguments": arguments, "rows": old["source"], "y": old["source"]["targets"]}
    encoding, data, given = old["encoding"], old["data"], np.argsort(old["encoding"]["order"])
    values = encoding["offset"] + encoding["scale"] * data["y"][given]
    errors = np.nan_to_num(encoding["scale"] * np.sqrt(data["known"][given]))
    values, errors = (x[:, 0] if encoding["y_is_1d"] else x for x in (values, errors))
    arrays = [column[given] for column in _columns(old)]
    rows = {
        "table": {"data": {"arrays": arrays}, "names": column_names(attributes, len(arrays))},
        "roles": encoding["roles"],
        "geometry": "lonlat" if encoding["frame"]["spherical"] else "euclidean",
    }
    y = {"values": values, "errors": errors, "names": encoding["outputs"]}
    return {"arguments": arguments, "rows": rows, "y": y}


def _columns(deferred: Plain) -> list[Array]:
    """The columns of X, from the internal data of a deferred fit and in their order of rows."""
    encoding, sites = deferred["encoding"], deferred["data"]["sites"]
    roles, clock = encoding["roles"], encoding.get("clock")
    columns = dict(zip(roles["coords"], Frame(**encoding["frame"]).outward(sites["points"]).T))
    if roles["replicate"] is not None:
        columns[roles["replicate"]] = np.array(encoding["labels"], object)[sites["replicate"]]
    if clock:
        days = clock["origin"] + clock["duration"] * sites["time"]
        dates = np.round(days * _MILLISECONDS_IN_A_DAY).astype("datetime64[ms]")
        columns[roles["time"]] = dates if clock["dated"] else days
    values = deferred.get("values")
    values = _covariates_in(encoding, sites["design"]) if values is None else values
    for j, (column, x) in enumerate(zip(roles["covariates"], values.T)):
        if levels := encoding.get("covariates") and encoding["covariates"][j]["levels"]:
            places = np.where(x < len(levels), x, -1).astype(int)
            x = np.array([*map(str, levels), None], object)[places]
        columns[column] = x
    return [columns[k] for k in range(len(columns))]


def _covariates_in(encoding: Plain, design: Array) -> Array:
    """The covariates that a design matrix and the base trend were made from."""
    basis, base = encoding["basis"], encoding["base"]
    known = np.hstack([*basis, base.T])
    found = np.hstack([*design.swapaxes(0, 1), encoding["offset"][encoding["order"]]])
    return np.linalg.lstsq(known[1:].T, (found - known[0]).T, rcond=None)[0].T


def _without_anisotropy_parameter(solution: Plain) -> Plain:
    parameters = dict(solution["space"]["parameters"])
    if "anisotropy" not in parameters:
        return solution
    counts = [np.broadcast_to(x["free"], x["value"].shape).sum() for x in parameters.values()]
    estimated = np.repeat([name == "anisotropy" for name in parameters], counts)
    held = parameters.pop("anisotropy")["value"]
    a_and_b = np.sinh(solution["x"][estimated]) if estimated.any() else held

    changes: dict[str, Any] = {"space": {"parameters": parameters}, "x": solution["x"][~estimated]}
    covariance = np.full((2, 2), np.nan)
    if (information := solution.get("information")) is not None and estimated.any():
        own, cross = information[estimated][:, estimated], information[estimated][:, ~estimated]
        rest = information[~estimated][:, ~estimated]
        changes["information"] = rest - cross.T @ np.linalg.pinv(own) @ cross
        covariance = np.linalg.pinv(own - cross @ np.linalg.pinv(rest) @ cross.T)
    if a_and_b.any():
        errors = _standard_errors(a_and_b, covariance) if estimated.any() else {}
        changes["description"] = _in_metric(solution["description"], a_and_b, errors)
    return solution | changes


def _in_metric(description: Plain, a_and_b: Array, errors: Plain) -> Plain:
    """The description with a metric, which further fields and the shore's levelling did not see."""
    a, b = a_and_b
    metric = planar_metric(np.exp(np.arcsinh(np.hypot(a, b))), np.degrees(np.arctan2(b, a)) / 2)
    parts = []
    for part in description["parts"]:
        if part.get("kind") == "anisotropy":
            part = part | {"metric": metric, "errors": errors}
        elif part.get("kind") == "smoothness" and part["mesh"]:
            part = part | {"mesh": part["mesh"] | {"metric": metric}}
        elif part.get("kind") in ("lasting_field", "domain"):
            part = part | {"isotropic": True}
        parts.append(part)
    return description | {"parts": parts, "mesh": description["mesh"] | {"metric": metric}}


def _standard_errors(a_and_b: Array, covariance: Array) -> Plain:
    """Those of the ratio and the angle, from the covariance of arcsinh(a) and arcsinh(b)."""
    (a, b), size = a_and_b, np.hypot(*a_and_b)
    by_ratio = (1 + size / np.hypot(1, size)) * a_and_b / size
    by_angle = np.degrees([-b, a]) / (2 * size**2)
    slopes = np.array([by_ratio, by_angle]) * np.hypot(1, a_and_b)
    ratio, angle = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    return {"anisotropy_ratio": np.array(ratio), "anisotropy_angle": np.array(angle)}
