"""The migration of a stored state from format 3 to format 4.

Format 3 had no specification, and `format3_models` puts one together from what was stored.

Up to format 3, refusing both `long_range` and `anisotropy` meant what `specification="plain"` now
says. Some fields also kept their anisotropy among the operator's parameters, as the a and b of
H = sqrt(1 + a^2 + b^2) I + [[a, b], [b, -a]] in div(H grad). A mesh whose metric T has
T' T = H^-1 gives the same operator.
"""

from typing import Any, cast

import numpy as np

from .._mesh import Frame
from .._model.metric import planar_metric
from .._specification import held_of_output
from .._typing import Array
from .format1 import Plain
from .format3_models import column_names, with_specification

_MILLISECONDS_IN_A_DAY = 86_400_000


def upgraded(state: Plain) -> Plain:
    """Convert a state of format 3 to format 4."""
    attributes = dict(state["attributes"])
    if "long_range" in attributes:
        searched = attributes["long_range"] or attributes.get("anisotropy")
        attributes["specification"] = None if searched else "plain"
    fitted, deferred = _converted(state["fitted"], attributes), state.get("deferred")
    deferred = deferred and _deferred(deferred, attributes)
    return state | {"format": 4, "attributes": attributes, "fitted": fitted, "deferred": deferred}


def _converted(fitted: Plain | None, attributes: Plain) -> Plain | None:
    """Convert a stored fitted model of any kind to format 4. `attributes` are its estimator's."""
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
        _converted(stored, attributes | {"fixed": held_of_output(fixed, k, p, q)})
        for k, stored in enumerate(fitted["models"])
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
    """Convert the data kept for a type G model's Gaussian fit to format 4, which has X and y."""
    arguments = old["estimator"].get_params()
    if old.get("kind") == "each":
        each = [_deferred(output, attributes) for output in old["each"]]
        y = {
            key: np.column_stack([output["y"][key] for output in each])
            for key in ("values", "errors")
        }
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
    """Recover the columns of X from a deferred fit's internal data, in the internal row order."""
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
    """Recover the covariates from the design matrix and the base trend that were made of them."""
    basis, base = encoding["basis"], encoding["base"]
    known = np.hstack([*basis, base.T])
    products = np.hstack([*design.swapaxes(0, 1), encoding["offset"][encoding["order"]]])
    return np.linalg.lstsq(known[1:].T, (products - known[0]).T, rcond=None)[0].T


def _without_anisotropy_parameter(solution: Plain) -> Plain:
    """The solution with any anisotropy moved from its parameters into its mesh's metric.

    The information on the other parameters still allows for the anisotropy's having been estimated.
    """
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
        block, cross = information[estimated][:, estimated], information[estimated][:, ~estimated]
        rest = information[~estimated][:, ~estimated]
        changes["information"] = rest - cross.T @ np.linalg.pinv(block) @ cross
        covariance = np.linalg.pinv(block - cross @ np.linalg.pinv(rest) @ cross.T)
    if a_and_b.any():
        errors = _standard_errors(a_and_b, covariance) if estimated.any() else {}
        changes["description"] = _in_metric(solution["description"], a_and_b, errors)
    return solution | changes


def _in_metric(description: Plain, a_and_b: Array, errors: Plain) -> Plain:
    """The description with the anisotropy (a, b) as the metric of the main field's meshes.

    The spatial field and the levelling of the variance at a shore did not see that anisotropy, so
    they are marked isotropic.
    """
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
    """The standard errors of the anisotropy's ratio and angle, by the delta method.

    `covariance` is that of arcsinh(a) and arcsinh(b).
    """
    (a, b), size = a_and_b, np.hypot(*a_and_b)
    by_ratio = (1 + size / np.hypot(1, size)) * a_and_b / size
    by_angle = np.degrees([-b, a]) / (2 * size**2)
    slopes = np.array([by_ratio, by_angle]) * np.hypot(1, a_and_b)
    ratio, angle = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    return {"anisotropy_ratio": np.array(ratio), "anisotropy_angle": np.array(angle)}
