"""From format 3 to format 4.

Up to format 3, refusing both `long_range` and `anisotropy` meant what `specification="plain"` now
says. Some fields also kept their anisotropy among the operator's parameters, as the a and b of
H = sqrt(1 + a^2 + b^2) I + [[a, b], [b, -a]] in div(H grad). A mesh whose metric T has
T' T = H^-1 gives the same operator. The keys that format 4 adds all have defaults.
"""

from typing import Any

import numpy as np

from .._model.metric import planar_metric
from .._typing import Array
from .format1 import Plain


def upgraded(state: Plain) -> Plain:
    attributes = dict(state["attributes"])
    if "long_range" in attributes:
        searched = attributes["long_range"] or attributes.get("anisotropy")
        attributes["specification"] = None if searched else "plain"
    return state | {"format": 4, "attributes": attributes, "fitted": _converted(state["fitted"])}


def _converted(fitted: Plain | None) -> Plain | None:
    """A fitted model of one output or several, with every anisotropy as a metric."""
    if fitted and "models" in fitted:
        return fitted | {"models": [_converted(one) for one in fitted["models"]]}
    if fitted and "solution" in fitted:
        return fitted | {"solution": _without_anisotropy_parameter(fitted["solution"])}
    return fitted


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
