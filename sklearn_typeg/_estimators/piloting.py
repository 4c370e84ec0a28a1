"""Running the pilot fit, and carrying the training data to the scale that it chooses."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.counts import working_targets
from .._data.effects import coefficients_of, with_noise
from .._data.targets import Targets
from .._data.training import AnyEncoded, Encoded
from .._data.transform import Transform
from .._description.matern import MaternField
from .._description.terms import Basis
from .._distribution import Warp
from .._inference.gaussian.meshing import is_unresolved
from .._inference.pilot.fit import piloted
from .._inference.pilot.output import Output, noise_factors
from .._inference.problem import Problem
from .._typing import Array
from .periods import with_cycles


class WarpWish(NamedTuple):
    """What is asked of one output's warp."""

    kind: str | bool
    """ "auto", "log" or False."""
    obstacle: str | None = None
    """What ruled a warp out, unless the user did."""


def after_pilot(
    encoded: AnyEncoded,
    problem_of: Callable[[AnyEncoded], Problem[MaternField]],
    wishes: list[WarpWish],
    bounds: Array,
    heavy_tailed: bool = False,
    period: Any = False,
    seeks_cycles: bool = True,
) -> tuple[AnyEncoded, Problem[MaternField]]:
    """The data under each output's warp, and their Gaussian problem as the pilot has settled it.

    `bounds` has shape (2, p), and `heavy_tailed` says whether the nugget will be. Any cycles are
    found last, on the scale of the warp: those of `period`, and others if it `seeks_cycles`.
    """
    problem, outputs, basis = problem_of(encoded), [], encoded.basis
    censored = np.isfinite(bounds).any() or encoded.targets.sides.any()
    counted = encoded.data.counts is not None
    if any(map(any, wishes)) or censored or counted or basis:
        outputs = _outputs(encoded, basis, wishes, bounds)
    problem = piloted(problem, outputs, heavy_tailed, is_unresolved)
    if outputs:
        own = _renewed(encoded, outputs) if counted else _warped(encoded, outputs, wishes, bounds)
        encoded = _with_effects(own, encoded, outputs)
        gains = [x.decision.gain if x.decision and x.decision.kept else 0.0 for x in outputs]
        encoded = replace(encoded, warp_gains=np.array(gains))
    encoded = with_cycles(encoded, period, seeks_cycles)
    return encoded, replace(
        problem_of(encoded), description=problem.description, pilot=problem.pilot
    )


def _outputs(encoded: Encoded, basis: Basis, wishes: list[WarpWish], bounds: Array) -> list[Output]:
    targets, encoding = encoded.targets, encoded.encoding
    values = np.clip(targets.by_output, *bounds)
    by_row = values, targets.errors.reshape(values.shape), encoding.offset, targets.sides
    y, errors, offset, sides = (x[encoding.order].T for x in by_row)
    return [
        Output(wish.kind, y[k], errors[k], offset[k], scale, low, high, sides[k], basis)
        for k, (wish, scale, low, high) in enumerate(zip(wishes, encoding.scale, *bounds))
    ]


def _with_effects(encoded: AnyEncoded, seen: Encoded, outputs: list[Output]) -> AnyEncoded:
    """`seen` has the rows in the order in which the pilot had them."""
    if not (basis := outputs[0].basis):
        return encoded
    found = [one.effects for one in outputs if one.effects]
    encoded, seen = (
        encoded.with_interactions(basis.interactions),
        seen.with_interactions(basis.interactions),
    )
    covariates = seen.encoding.covariates or []
    each = [coefficients_of(covariates, seen.values, basis.terms, x.estimates) for x in found]
    rows = np.argsort(seen.encoding.order)[encoded.encoding.order]
    fitted, variance = np.transpose([(x.fitted[rows], x.variance[rows]) for x in found], (1, 2, 0))
    noises = [one.noise for one in outputs]
    each = [with_noise(x, basis.terms, own.estimates) if own else x for x, own in zip(each, noises)]
    encoded = encoded.with_effects([list(own) for own in zip(*each)], fitted, variance)
    if (factors := noise_factors(noises)) is None:
        return encoded
    return encoded.with_noise(np.array([x.level if x else 0.0 for x in noises]), factors[rows])


def _renewed(training: AnyEncoded, outputs: list[Output]) -> AnyEncoded:
    """With the pilot's last working values for the counts."""
    given = np.argsort(training.encoding.order)
    values, errors = np.transpose([(one.y[given], one.errors[given]) for one in outputs], (1, 2, 0))
    return training.with_targets(working_targets(training.targets, values, errors))


def _warped(
    training: AnyEncoded, outputs: list[Output], wishes: list[WarpWish], bounds: Array
) -> AnyEncoded:
    """With any censored values imputed."""
    targets, order = training.targets, training.encoding.order
    values = np.clip(targets.by_output, *bounds)
    warp = Warp.joined([one.warp for one in outputs], np.array)
    transform = Transform(
        warp=warp,
        bounds=bounds,
        n_estimated=sum(one.wish == "auto" and bool(one.warp.bends) for one in outputs),
        log_slopes=float(np.nansum(np.log(warp.slope(values)))),
        notes=[
            note for k, one in enumerate(outputs) for note in _notes(one, wishes[k], targets, k)
        ],
    )
    if transform.is_plain and not targets.sides.any():
        return replace(training, encoding=replace(training.encoding, transform=transform))
    given = np.argsort(order)
    latent = np.column_stack([one.latent(one.warp)[given] for one in outputs])
    errors = np.nan_to_num(targets.errors.reshape(values.shape) * warp.slope(values))
    shape = targets.values.shape
    training = training.with_targets(
        Targets(latent.reshape(shape), errors.reshape(shape), targets.names)
    )
    encoding, data = replace(training.encoding, transform=transform), training.data
    if any(one.is_censored for one in outputs):
        order, scale = encoding.order, encoding.scale
        limits = warp(np.where([one.varies for one in outputs], bounds, [[-np.inf], [np.inf]]))
        own = targets.sides == np.reshape([-1, 1], (2, 1, 1))
        limits = np.where(own, warp(values), limits[:, None])
        limits = (limits - encoding.offset)[:, order] / scale
        data = replace(data, bounds=np.moveaxis(limits, 0, -1))
    return replace(training, encoding=encoding, data=data)


def _notes(output: Output, wish: WarpWish, targets: Targets, k: int) -> list[str]:
    of, pole = f" of {targets.name_of(k)}" * (targets.n_outputs > 1), float(output.warp.pole)
    notes = []
    if output.wish == "log":
        notes.append(f"warp{of}: log(y) (as requested)")
    elif output.warp.bends:
        inside = (
            f"{pole:.4g} - y"
            if pole > output.warp.centre
            else f"y {'-+'[pole < 0]} {abs(pole):.4g}"
        )
        notes.append(f"warp{of}: log({inside}) (chosen by BIC); {output.decision}")
    elif output.wish:
        reason = "chosen by BIC" if len(output.candidates) > 1 else "too few distinct values"
        evidence = output.decision or "none is likelier than y itself"
        notes.append(f"warp{of}: no ({reason})" + f"; {evidence}" * (len(output.candidates) > 1))
    elif wish.obstacle:
        notes.append(f"warp{of}: no ({wish.obstacle})")
    if (decision := output.noise_decision) is not None:
        found = "no (chosen by BIC)"
        if output.noise:
            factor = output.noise.factor
            found = f"yes (chosen by BIC), a factor from {factor.min():.2g} to {factor.max():.2g}"
        notes.append(f"nugget{of} depends on the covariates: {found}; {decision}")
    if count := np.count_nonzero(output.censored):
        notes.append(f"censored{of}: {count} value(s) at limits of their own")
    for bound, name in ((output.low, "below"), (output.high, "above")):
        if np.isfinite(bound):
            count = (output.y == bound).sum()
            notes.append(f"bounds{of}: {count} value(s) censored at or {name} {bound:.6g}")
    return notes
