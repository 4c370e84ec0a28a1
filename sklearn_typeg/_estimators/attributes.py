"""An estimator's public attributes, from its fitted model."""

from typing import Any

import numpy as np

from .._fitted.estimates import OF_THE_SUMMARY
from .._fitted.interface import SingleField
from .._fitted.model import FittedModel
from .._fitted.outputs import OutputModels
from .._fitting.gaussian.in_time import n_nodes_in_time
from .._mesh import Mesh, Mesher, to_user
from .._model.held import MATRICES
from .._model.units import TAILS
from .._terms import paired_parameters
from .._terms.anisotropy import Anisotropy
from .._terms.long_range import LongRange
from .._terms.matern import Matern
from .._terms.multivariate import MultivariateField
from .._typing import Array, Values
from .arguments import Arguments


def public_attributes(fitted: SingleField, arguments: Arguments) -> dict[str, Any]:
    """The estimator's fitted attributes, by name without the trailing underscore."""
    each = [_of_joint_model(model, arguments) for model in fitted.models]
    if isinstance(fitted, FittedModel):
        return each[0]
    attributes = {
        x: _COMBINED[x]([output[x] for output in each]) for x in _COMBINED.keys() & each[0].keys()
    }
    if "aic" in attributes:  # No output's AIC counts the anisotropy that all of them share.
        attributes["aic"] += 2 * fitted.n_shared
    if fitted.links is None:
        return fitted.estimates | attributes | _of_pairs(fitted)
    whole = {name: x for name, x in fitted.estimates.items() if name not in OF_THE_SUMMARY}
    if trace := attributes.get("trace"):
        # Add to each output's iterates the constant share that it inherits from earlier outputs.
        for name in ("sigma", "nugget_std", "intercept"):
            trace[name] += whole[name] - np.concatenate([output[name] for output in each])
        trace |= {x: np.tile(whole[x], (*trace["kappa"].shape[:2], 1)) for x in ("rho", "theta")}
    return whole | attributes


def _of_joint_model(fitted: FittedModel, arguments: Arguments) -> dict[str, Any]:
    """The attributes of one joint fit: its estimates, its mesh and its diagnostics."""
    solution, field = fitted.solution, fitted.specification.field
    attributes: dict[str, Any] = {"n_iter": solution.n_iter, "converged": fitted.converged}
    switches = (x for x in fitted.specification.choices if isinstance(x, LongRange | Anisotropy))
    attributes |= {choice.name: choice.used for choice in switches}
    if (ranges := field.axis_ranges(fitted.estimates["range"], solution.values)) is not None:
        attributes["axis_ranges"] = ranges
    if not isinstance(field, MultivariateField):
        attributes["mesh"] = _mesh(fitted)
    if fitted.trace is not None:
        attributes |= {"r_hat": solution.r_hat, "trace": _traces(fitted, fitted.trace)}
    elif arguments.sampled:
        attributes |= _without_tails(fitted.estimates, arguments.n_chains)
    else:
        attributes |= {"log_likelihood": fitted.log_likelihood, "aic": fitted.aic}
    return fitted.estimates | attributes


def _mesh(fitted: FittedModel) -> Mesh | None:
    """The field's mesh. For a field in time that has none, it is the mesh that it would get."""
    specification, data = fitted.specification, fitted.solution.data
    field, mesh = specification.field, specification.field.mesh
    if mesh is None and isinstance(field, Matern):
        sites = data.sites.points[data.measured_rows]
        mesher = Mesher(sites, fitted.frame.spherical, field.anisotropy.metric)
        mesh = mesher.sized(n_nodes_in_time(data))
    given = specification.mesh
    return mesh and (given if isinstance(given, Mesh) else to_user(mesh, fitted.frame))


def _without_tails(estimates: Values, n_chains: int) -> dict[str, Any]:
    """The tail parameters, `trace_` and `r_hat_` of a type G estimator whose fit was Gaussian.

    Each mu is 0 and each eta infinite, and the trace has one iterate, which is the estimate.
    """
    tails = {x: 0 * estimates["sigma"] + (np.inf if x.endswith("eta") else 0) for x in TAILS}
    last = tails | {x: estimates[x] for x in ("kappa", "sigma", "nugget_std", "intercept")}
    trace = {name: np.tile(x, (1, n_chains, *[1] * np.ndim(x))) for name, x in last.items()}
    return tails | {"r_hat": np.nan, "trace": trace}


def _traces(fitted: FittedModel, trace: Array) -> Values:
    """A type G fit's iterates by attribute, each of shape (iterations, chains, ...)."""
    encoding, space = fitted.encoding, fitted.solution.space
    iterates, betas = np.split(trace.swapaxes(0, 1), [space.size], axis=-1)
    traced = fitted.specification.traced(space.values(iterates), encoding.units)
    intercept = encoding.base[:, 0] + encoding.scale * (betas @ encoding.basis[:, 0].T)
    intercept += fitted.encoding.coefficients(fitted.solution.beta)[:, 0] - (
        encoding.base[:, 0] + encoding.scale * (encoding.basis[:, 0] @ fitted.solution.beta)
    )  # What any shrunken effects add to the intercept.
    traced["intercept"] = encoding.units.like_y(intercept)
    return {name: series for name, series in traced.items() if series.size}


def _of_pairs(fitted: OutputModels) -> Values:
    """The attributes between independent outputs: zeros for pairs, and diagonal matrices."""
    p, first = len(fitted.models), fitted.models[0].estimates
    pairs = {name: np.zeros(p * (p - 1) // 2) for name in first.keys() & paired_parameters()}
    return pairs | {name: first[name] * np.eye(p) for name in first.keys() & MATRICES}


def _finest(meshes: list[Any]) -> Any:
    """The mesh with the most nodes. An output without a mesh has None."""
    return max(meshes, key=lambda mesh: mesh.n_nodes if mesh else 0)


def _joined_traces(traces: list[Values]) -> Values:
    """Join the outputs' traces into arrays of shape (iterations, chains, outputs).

    An output has NaN after its last iteration, and for any parameter that it lacks.
    """
    length, joined = max(len(trace["kappa"]) for trace in traces), {}
    for k, trace in enumerate(traces):
        for name, iterates in trace.items():
            if name not in joined:
                joined[name] = np.full((length, iterates.shape[1], len(traces)), np.nan)
            joined[name][: len(iterates), :, k] = iterates.reshape(iterates.shape[:2])
    return joined


_COMBINED: dict[str, Any] = {
    **dict.fromkeys(("log_likelihood", "aic"), sum),
    **dict.fromkeys(("n_iter", "r_hat"), max),
    **dict.fromkeys(("long_range", "anisotropy"), any),
    **dict.fromkeys(("mu", "eta", "nugget_mu", "nugget_eta"), np.hstack),
    "converged": all,
    "axis_ranges": np.vstack,
    "mesh": _finest,
    "trace": _joined_traces,
}
"""The function that combines each attribute over outputs that were fitted one at a time."""
