"""Fitting many independent outputs one at a time, so that the cost follows their number."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._checks import broadcast
from .._data.aliasing import Aliasing
from .._data.covariates import kinds_of
from .._data.roles import field_roles
from .._data.table import Roles, Table
from .._data.targets import Targets
from .._data.trend import held_trend, least_squares_trend
from .._description.parts import Anisotropy
from .._fitted.deferred import DeferredEach
from .._fitted.separate import SHARED, SeparateModels
from .._model.metric import n_stretches
from .._runtime import offspring, random_generator, workers
from .._typing import Values
from .._warnings import Collected, NoStructureWarning, collecting, warn
from .choices import MaternChoices

MOST_JOINED = 8
"""Independent outputs that share one fit. Its cost grows as their number cubed."""
MOST_DEPENDENT = 12
"""Dependent outputs. So many already take minutes on a hundred rows."""
_POOLED = 24
"""Outputs enough to show the anisotropy that all will share."""
_NAMED = 5
_NOT_PER_OUTPUT = (
    "rho",
    "theta",
    "long_rho",
    "lasting_rho",
    "correlation",
    "nugget_correlation",
    "amplitude",
)


def many(y: Any) -> bool:
    """Whether y has too many outputs to share one fit when they need not."""
    return n_outputs_of(y) > MOST_JOINED


def n_outputs_of(y: Any) -> int:
    """Before y has been checked."""
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    return int(shape[1]) if len(shape) == 2 else 1


def check_dependent_count(n_outputs: int) -> None:
    if n_outputs > MOST_DEPENDENT:
        raise ValueError(
            f"{n_outputs} outputs that depend on one another are beyond the limit of "
            f"{MOST_DEPENDENT} for one joint fit. MaternSPDERegressor and TypeGFieldRegressor fit "
            "many more with dependence='conditional', and any number with dependence='diagonal'."
        )


def fit_each_output(
    estimator: Any, X: ArrayLike, table: Table, targets: Targets, last: Any
) -> None:
    """Fit a copy of the estimator to each output, and give it the lot. `last` is a warm start."""
    p, roles = targets.n_outputs, field_roles(table, estimator)
    rng, shared = (
        random_generator(estimator.random_state),
        _anisotropy(estimator, table, roles, targets),
    )
    copies = [for_output(estimator, k, p, len(roles.covariates), shared) for k in range(p)]
    earlier = last.models if isinstance(last, SeparateModels) and len(last.models) == p else []
    for copy, model in zip(copies, earlier):
        copy._fitted = model
    for copy in copies:
        copy.random_state = offspring(rng)

    def fit(k: int) -> dict[str, type[Warning]]:
        with collecting() as caught:
            sides = [] if targets.censored is None else [targets.censored[:, [k]]]
            copies[k].fit(X, targets.values[:, [k]], targets.errors[:, [k]], *sides)
        return caught

    caught = []
    with workers(estimator.n_jobs, estimator.verbose, "Outputs") as team:
        for own in team.map(fit, range(p)):
            team.tick()
            caught.append(own)
    estimator._times = copies[0]._times
    aliasing = aliasing_of(estimator, table, roles, targets)
    join_outputs(estimator, copies, targets.names, aliasing)
    if estimator._type_g:
        each, gaussian = [one._deferred for one in copies], estimator._gaussian_estimator()
        estimator._deferred = DeferredEach(gaussian, each, targets.names, aliasing)
    warn_by_output(caught if estimator.family == "normal" else unless_all_lack_structure(caught))


def unless_all_lack_structure(caught: list[Collected]) -> list[Collected]:
    """A child, a rare class or a rare species without any is no cause for alarm."""
    expected = not all(NoStructureWarning in own.values() for own in caught)
    dropped = NoStructureWarning if expected else None
    return [{x: kind for x, kind in own.items() if kind is not dropped} for own in caught]


def aliasing_of(estimator: Any, table: Table, roles: Roles, targets: Targets) -> Aliasing | None:
    numeric, shape = _numeric(estimator, table, roles), (targets.n_outputs, len(roles.covariates))
    held = held_trend(estimator.fixed or {}, estimator.fit_intercept, *shape)
    own = np.r_[True, np.isin(roles.covariates, numeric)]
    return Aliasing.of(table, numeric, targets.values, held[:, own])


def warn_by_output(caught: list[Collected]) -> None:
    """Give each distinct warning once, with the outputs that had it."""
    outputs_by_warning: dict[tuple[str, type[Warning]], list[int]] = {}
    for k, own in enumerate(caught):
        for warning in own.items():
            outputs_by_warning.setdefault(warning, []).append(k)
    for (message, category), outputs in outputs_by_warning.items():
        more = f" and {len(outputs) - _NAMED} more" if len(outputs) > _NAMED else ""
        warn(f"In output {', '.join(map(str, outputs[:_NAMED]))}{more}: {message}", category)


def _numeric(estimator: Any, table: Table, roles: Roles) -> list[int]:
    """The covariates that are numbers without gaps."""
    kinds = kinds_of(table, roles, estimator.effects, "linear")
    return table.complete([k for k, kind in zip(roles.covariates, kinds) if kind != "category"])


def share_of(name: str, given: Any, k: int, p: int) -> Any:
    """Output k's share of an argument that is one value, or one for each of p outputs."""
    if np.ndim(given) != 1:
        return given
    if len(given) not in (1, p):
        raise ValueError(f"{name} must be one value, or one for each of the {p} outputs.")
    return [list(given)[k % len(given)]]


def for_output(estimator: Any, k: int, p: int, q: int, shared: Anisotropy | None = None) -> Any:
    """A copy with output k's share of every argument that has an entry for each."""
    copy = clone(estimator)._with(n_jobs=None, verbose=0)
    copy._keep_output(k, p)
    fixed = {}
    for name, value in (estimator.fixed or {}).items():
        if name in _NOT_PER_OUTPUT:
            entries = np.asarray(value, dtype=float)
            if np.nan_to_num(
                entries - np.diag(np.diag(entries)) if entries.ndim == 2 else entries
            ).any():
                raise ValueError(
                    f"The outputs' own fields are independent, so fixed cannot hold {name!r}."
                )
        elif name in SHARED:
            fixed[name] = value
        else:
            fixed[name] = broadcast(f"fixed[{name!r}]", value, (p, q) if name == "coef" else (p,))[
                [k]
            ]
    copy.fixed = fixed or None
    if shared is not None:
        copy._shared_anisotropy = shared
    return copy


def _anisotropy(estimator: Any, table: Table, roles: Roles, targets: Targets) -> Anisotropy | None:
    """The anisotropy that all outputs are to have, or None if there is nothing to decide.

    It comes from one Gaussian field, of which the standardised outputs are replicates.
    """
    gaussian = estimator._gaussian_estimator()
    if gaussian is None or gaussian.domain is not None or gaussian.family != "normal":
        return None  # Only each output's own pilot knows the land, or the scale of its counts.
    fixed, wish = estimator.fixed or {}, gaussian.anisotropy
    refused = MaternChoices.of(gaussian, targets.n_outputs).anisotropy.wanted is False
    if refused or "anisotropy_ratio" in fixed:
        return None
    coordinates, regressors = (
        table.coordinates(roles.coords),
        table.regressors(_numeric(estimator, table, roles)),
    )
    codes = table.codes(roles.replicate, [])
    places = np.column_stack(
        [coordinates, *([] if roles.time is None else [table.days(roles.time)])]
    )
    rows, values = [], []
    for k in np.unique(np.linspace(0, targets.n_outputs - 1, _POOLED).astype(int)):
        y = targets.values[:, k]
        base, _, scale = least_squares_trend(regressors, y, np.full(regressors.shape[1], np.nan))
        rows.append(np.column_stack([places, codes + k * (codes.max() + 1)])[~np.isnan(y)])
        values.append(((y - regressors @ base) / scale)[~np.isnan(y)])
    pooled = type(gaussian)(
        coords=range(len(roles.coords)),
        replicate=-1,
        geometry=table.geometry(estimator.geometry),
        time=None if roles.time is None else -2,
        anisotropy=wish,
    )
    part = pooled._pilot(np.vstack(rows), np.concatenate(values))[1].description.part(Anisotropy)
    return replace(part, wanted=part.used, errors={})


def join_outputs(
    estimator: Any, copies: list[Any], names: list[str], aliasing: Aliasing | None
) -> None:
    """Give the estimator the fitted model and the attributes of all its fitted copies."""
    estimator._fitted = fitted = SeparateModels([one._fitted for one in copies], names, aliasing)
    set_attributes(estimator, fitted.estimates | fitted.pairwise(), copies)
    shared = copies[0]._shared_anisotropy
    if shared and shared.metric is not None and not estimator._type_g:
        estimator.aic_ += 2 * n_stretches(len(shared.metric))  # Each output took it for known.


def set_attributes(estimator: Any, estimates: Values, copies: list[Any]) -> None:
    """Those of the `estimates`, and those that follow from each output's fitted copy."""
    for name, value in estimates.items():
        setattr(estimator, name + "_", value)
    for name in _COMBINED.keys() & vars(copies[0]).keys():
        setattr(estimator, name, _COMBINED[name]([vars(one)[name] for one in copies]))


def _finest(meshes: list[Any]) -> Any:
    return max(meshes, key=lambda mesh: mesh.n_nodes if mesh else 0)


def _joined_traces(traces: list[Values]) -> Values:
    """Outputs that stopped sooner, or that lack a parameter, have NaN."""
    length, joined = max(len(one["kappa"]) for one in traces), {}
    for k, trace in enumerate(traces):
        for name, iterates in trace.items():
            if name not in joined:
                joined[name] = np.full((length, iterates.shape[1], len(traces)), np.nan)
            joined[name][: len(iterates), :, k] = iterates.reshape(iterates.shape[:2])
    return joined


_COMBINED: dict[str, Any] = {
    **dict.fromkeys(("log_likelihood_", "aic_"), sum),
    **dict.fromkeys(("n_iter_", "r_hat_"), max),
    **dict.fromkeys(("long_range_", "anisotropy_"), any),
    **dict.fromkeys(("mu_", "eta_", "nugget_mu_", "nugget_eta_"), np.hstack),
    "converged_": all,
    "axis_ranges_": np.vstack,
    "mesh_": _finest,
    "trace_": _joined_traces,
}
"""How each attribute that is not an estimate follows from those of the outputs."""
