"""The normal family: y is the linear predictor plus a nugget, perhaps warped and within bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._arrays import as_tuples
from .._data.bounds import found_bounds
from .._data.targets import Targets
from .._distribution import PredictiveDistribution, Warp, WarpedDistribution
from .._distribution.warp import Transform
from .._distribution.warped import covariance_through
from .._inference.data import Data, Responses
from .._inference.likelihood import GaussianLikelihood
from .._inference.pilot.output import Measurements, Output
from .._inference.pilot.values import PilotValues, WarpedValues
from .._inference.prediction.latent import Latent
from .._inference.solution import Solution
from .._model.choice import AS_REQUESTED, AS_SPECIFIED, BY_BIC, estimate, grounds, remark
from .._model.nugget import Nugget
from .._typing import Array
from .._warnings import collecting
from .expected import NOISE_STRATA, Expectation, Expected, NoiseShape
from .family import Family, LikelihoodOf, MeansAndVariances, Settled

_SHIFTED = {"right": "log({y} + c)", "left": "-log(c - {y})", "log": "log({y})"}


@dataclass(frozen=True)
class WarpChoice:
    """What a specification says of one output's warp."""

    kind: str
    """The kind: "none"; "log"; "right" or "left" for a shifted logarithm that shortens that tail;
    or "auto" while the choice is open."""
    obstacle: str | None = estimate()
    """The reason that a warp was ruled out, unless the user ruled it out."""
    numbers: tuple[float, ...] = remark(())
    """The fitted warp's parameters. A parameter in y's units refers to that warp, so holding such a
    parameter holds the warp too."""
    is_held: bool = estimate(False)
    """Whether the warp is held at its `numbers`, and not estimated again."""

    @property
    def wish(self) -> str | Warp:
        """What the pilot is asked for: the held warp, or else the kind of warp to estimate."""
        return Warp(*map(np.asarray, self.numbers)) if self.is_held and self.numbers else self.kind

    def found(self, warp: Warp) -> "WarpChoice":
        """The choice once the pilot has fitted this warp."""
        side = "none" if not warp.bends else "left" if warp.pole > warp.centre else "right"
        kind = side if self.kind == "auto" else self.kind
        return replace(self, kind=kind, numbers=tuple(map(float, warp.numbers)))


@dataclass(frozen=True, kw_only=True)
class Normal(Family):
    """Outputs that, on the scale of their warps, are normal given the field.

    A heavy-tailed nugget is normal given its mixing variables too.
    """

    name = "normal"
    takes_exposure = False
    shares_samples = has_residuals = True

    warps: tuple[WarpChoice, ...]
    bounds: tuple[tuple[float, float], ...] | None
    """The limits at which each output is censored, or infinite ones. None leaves them open."""
    fitted: Transform | None = estimate()
    """The warp and the bounds as the pilot fitted them."""

    @classmethod
    def asked(cls, nugget: Nugget, sampled: bool = False, **choices: Any) -> Self:
        return cls(nugget=nugget, **choices)

    @classmethod
    def plain(cls, nugget: Nugget) -> Self:
        """The family without a warp, bounds, or any effect on the nugget."""
        p = nugget.n_outputs
        warps, bounds = (WarpChoice("none"),) * p, ((-np.inf, np.inf),) * p
        return cls(nugget=nugget, warps=warps, bounds=bounds, nugget_effects=(False,) * p)

    @property
    def open_choices(self) -> list[str]:
        warp = any(choice.kind == "auto" for choice in self.warps)
        return super().open_choices + ["warp"] * warp + ["bounds"] * (self.bounds is None)

    @property
    def optional(self) -> dict[str, str]:
        kinds = sorted(
            {_SHIFTED.get(choice.kind, "").format(y="y") for choice in self.warps} - {""}
        )
        limits = [f"{x:.6g}" for pair in self.bounds or () for x in pair if np.isfinite(x)]
        optional = {"warp": " or ".join(kinds), "bounds": ", ".join(limits)}
        optional["bounds"] = "censored at " * bool(limits) + optional["bounds"]
        return {name: x for name, x in optional.items() if x} | super().optional

    def without(self, name: str) -> Self:
        if name == "warp":
            return replace(self, warps=(WarpChoice("none"),) * len(self.warps))
        if name == "bounds":
            return replace(self, bounds=((-np.inf, np.inf),) * len(self.warps))
        return super().without(name)

    def equation(self, y: str, predictor: str) -> str:
        kinds = {_SHIFTED.get(choice.kind, "{y}") for choice in self.warps}
        left = kinds.pop() if len(kinds) == 1 else "warp({y})"
        return f"{left.format(y=y)} = {predictor} + nugget"

    def of_output(self, k: int) -> Self:
        bounds = self.bounds and self.bounds[k : k + 1]
        return replace(super().of_output(k), warps=self.warps[k : k + 1], bounds=bounds)

    def with_bounds(self, targets: Targets) -> Self:
        return self if self.bounds else replace(self, bounds=as_tuples(found_bounds(targets).T))

    @property
    def limits(self) -> Array:
        """The lower and the upper bound of each output, shape (2, p)."""
        assert self.bounds is not None
        return np.transpose(self.bounds)

    def working(self, targets: Targets, exposure: Array) -> tuple[Targets, Responses | None]:
        if any(choice.kind == "log" for choice in self.warps):
            with collecting():
                positive_values(targets, self.with_bounds(targets).limits)
        return targets, None

    def pilot_values(self, data: Data, measured: Measurements) -> PilotValues:
        outputs = measured.outputs([choice.wish for choice in self.warps], self.limits)
        return WarpedValues(data, outputs, self.nugget.heavy_tailed)

    def settled(self, outputs: Sequence[Output], targets: Targets) -> Settled:
        """The family with its fitted warps, and as working values the warped y.

        Censored values are imputed.
        """
        values, errors, sides = (
            np.transpose([getattr(output, name) for output in outputs])
            for name in ("y", "errors", "censored")
        )
        warp = Warp.joined([output.warp for output in outputs], np.array)
        n_estimated = sum(
            len(output.candidates) > 1 and bool(output.warp.bends) for output in outputs
        )
        log_slopes = float(np.nansum(np.log(warp.slope(values))))
        transform = Transform(warp, self.limits, n_estimated, log_slopes)
        warps = tuple(choice.found(output.warp) for choice, output in zip(self.warps, outputs))
        notes = [
            x for output in outputs for x in _notes(output, self.warps[output.number], targets)
        ]
        family, limits = replace(self, warps=warps, fitted=transform), None
        if transform.is_plain and not sides.any():
            return Settled(family, None, None, notes)
        if any(output.is_censored for output in outputs):
            shared = warp(np.where([x.varies for x in outputs], self.limits, [[-np.inf], [np.inf]]))
            limits = np.where(
                sides == np.reshape([-1, 1], (2, 1, 1)), warp(values), shared[:, None]
            )
        latent = np.column_stack([output.latent(output.warp) for output in outputs])
        return Settled(family, (latent, errors * warp.slope(values)), limits, notes)

    def likelihood(self, data: Data, restricted: bool, tol: float) -> LikelihoodOf:
        return partial(GaussianLikelihood, data=data, restricted=restricted)

    def typical_noise(self, data: Data, nugget: Array) -> Array:
        return np.sqrt(nugget**2 + data.known.mean(axis=0))

    @property
    def transform(self) -> Transform:
        return self.fitted or super().transform

    def log_jacobian(self, data: Data, scale: Array) -> float:
        return float(self.transform.log_slopes - data.observed.sum(axis=0) @ np.log(scale))

    def left_out(
        self, at: Latent, rows: Array, normals: MeansAndVariances
    ) -> PredictiveDistribution:
        (means, variances), scale = normals, at.units.scale[:, None]
        return self._mixture(at.offset[..., None] + scale * means, scale * np.sqrt(variances), at)

    def distribution(self, latent: Latent, noisy: bool) -> PredictiveDistribution:
        if noisy or self.transform.is_plain:
            return self._mixture(*latent.normals(noisy), latent)
        return (
            self.expected(latent)
            .components()
            .map(partial(latent.units.like_y, axis=1))
            .distribution()
        )

    def moments(self, latent: Latent, noisy: bool, with_std: bool) -> list[Array]:
        if self.transform.is_plain:
            if not with_std:
                return [latent.mean()]
            mean, variance = latent.moments(noisy)
            return [mean, np.sqrt(variance)]
        if noisy or not with_std:
            return super().moments(latent, True, with_std)
        return latent.by_row(lambda chunk: self.expected(chunk).moments())

    def mean_and_covariance(self, latent: Latent, noisy: bool) -> tuple[Array, Array]:
        centre, covariance = latent.mean_and_covariance(noisy)
        if self.transform.is_plain:
            return centre, covariance
        (mean, std), warp = self.moments(latent, noisy, True), self.transform.warp
        function = warp[:, None].measured if noisy else self.expectation(latent)
        return mean, covariance_through(covariance, centre, function, std)

    def measurements(
        self, latent: Latent, count: int, rng: np.random.Generator, conditional: bool
    ) -> Array:
        draws = latent.draws(count, rng, True, conditional)
        return draws if self.transform.is_plain else self.transform.warp[:, None].measured(draws)

    def expectation(self, latent: Latent) -> Expectation:
        """The mean measurement given the field. The noise moves it only through a warp or bound."""
        if self.transform.is_plain:
            return np.asarray
        return self.noise_shape(latent).through(self.transform.warp, latent.noise_std())

    def expected(self, latent: Latent) -> Expected:
        """The predictions of the expected measurements, under a warp or bounds."""
        field, mean = (
            PredictiveDistribution(*latent.normals(False)),
            self.moments(latent, True, False)[0],
        )
        return Expected(field, self.expectation(latent), mean, self.limits_of_mean(latent.exposure))

    def limits_of_mean(self, exposure: Array) -> tuple[Array, Array]:
        return self.transform.warp.low, self.transform.warp.high

    def has_normal_averages(self, solution: Solution) -> bool:
        """Whether averages are exactly normal: a Gaussian field in space, with no warp or bound."""
        in_space = solution.data.sites.time is None
        return solution.draws is None and self.transform.is_plain and in_space

    def noise_shape(self, latent: Latent) -> NoiseShape:
        """The standardised nugget, which under a warp or bounds moves the mean."""
        nugget, values = self.nugget, latent.solution.values
        means, variances = nugget.components(values, NOISE_STRATA if nugget.heavy_tailed else 1)
        std = np.sqrt(nugget.total_variance(values))
        usual = np.sqrt(latent.solution.inflation) * latent.units.scale * std
        return NoiseShape(means / std[:, None], np.sqrt(variances) / std[:, None], usual)

    def _mixture(self, means: Array, stds: Array, at: Latent) -> PredictiveDistribution:
        """The even mixture of normals of shape (n, p, m), through any warp and shaped like y."""
        normals = PredictiveDistribution(at.units.like_y(means, 1), at.units.like_y(stds, 1))
        if self.transform.is_plain:
            return normals
        return WarpedDistribution(normals, self.transform.warp[:, None])


def positive_values(targets: Targets, bounds: Array) -> Array:
    """y clipped to its bounds, or an error if any value is not positive and so has no logarithm."""
    values = np.clip(targets.by_output, *bounds)
    for k in np.flatnonzero((values <= 0).any(axis=0)).tolist():
        name = targets.describe(k)
        raise ValueError(
            f"warp='log' needs positive y, but {name} has {(values[:, k] <= 0).sum()} value(s) at "
            f"or below zero, down to {np.nanmin(values[:, k]):.6g}. Use warp='auto', which shifts "
            "y first. For values below a detection limit, TypeGFieldRegressor takes "
            "bounds=(limit, None)."
        )
    return values


def _notes(output: Output, asked: WarpChoice, targets: Targets) -> list[str]:
    """The summary's sentences on one output's warp and bounds."""
    values, notes = f"The values{targets.of(output.number)}", []
    pole, is_open = float(output.warp.pole), asked.kind == "auto"
    if asked.kind == "log":
        notes.append(f"{values} are transformed (warp) to log(y){grounds(AS_REQUESTED)}.")
    elif output.warp.bends:
        shifted = f"y {'-+'[pole < 0]} {abs(pole):.4g}"
        inside = f"{pole:.4g} - y" if pole > output.warp.centre else shifted
        evidence = output.decision and output.decision.about("this warp")
        why = grounds(BY_BIC, evidence) if is_open else grounds(AS_SPECIFIED)
        notes.append(f"{values} are transformed (warp) to log({inside}){why}.")
    elif is_open and len(output.candidates) > 1:
        evidence = output.decision and output.decision.about("the best warp")
        why = grounds(BY_BIC, evidence or "no warp improves the BIC")
        notes.append(f"{values} are not transformed (warp){why}.")
    elif asked.kind != "none" or asked.obstacle:
        why = grounds(asked.obstacle or "there are too few distinct values")
        notes.append(f"{values} are not transformed (warp){why}.")
    if count := np.count_nonzero(output.censored):
        notes.append(f"{values} include {count:,} censored at a limit of their own (censored).")
    for bound, side in ((output.low, "below"), (output.high, "above")):
        if np.isfinite(bound):
            count = (output.y == bound).sum()
            notes.append(f"{values} include {count:,} censored at or {side} {bound:.6g} (bounds).")
    return notes
