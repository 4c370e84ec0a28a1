"""The main field of most models: a Matérn field that solves an SPDE, and its operator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from .._inference.prediction.field import FittedField
from .._inference.prediction.in_space import FieldInSpace
from .._inference.prediction.process import FittedComponent
from .._mesh import Discretisation, Elements
from .._model.choice import AS_SPECIFIED, Choice, estimate
from .._model.component import BlockDiagonal, Component, Prior
from .._model.dependence import DEPENDENCES, unrotated
from .._model.field import FieldModel
from .._model.matern import usual_nu
from .._model.matern_block import BlockPrior, MaternBlock
from .._model.noise import DrivingNoise
from .._model.nugget import Nugget
from .._model.operator import MeshOperator, Operator
from .._model.parameters import (
    Parameters,
    field_parameter,
    kappa_parameter,
    rho_parameter,
)
from .._model.separable import Separable
from .._model.spectrum import Spectrum
from .._model.units import Units, refuse_unless_zero, with_kappa
from .._threads import together
from .._typing import Array, Values
from .anisotropy import Anisotropy
from .autoregression import AR1
from .composite import Sum
from .domain import Domain
from .local_scale import LocalScale
from .nearest_neighbours import SeparableSum, WithOthers
from .smoothness import Smoothness
from .tails import Tails
from .term import LatentTerm, MainField, Situation
from .time import Time

_NOT_FOR_THIS_OUTPUT = "this output has too many ties, or a held value"


class MaternOperator(MeshOperator):
    """The operator of a sum of Matérn fields on nested meshes, with a block for each field.

    K = [[K_1, -K_1 P, 0], [0, K_2, -K_2 P], [0, 0, K_3]], for as many blocks as there are. P
    interpolates from each mesh to the one before it. A block's weights are thus the sum of its
    field and all later fields, so observations and predictions need only the first mesh. Type G
    noise drives the first block; the others are Gaussian.
    """

    def __init__(self, blocks: Sequence[MaternBlock]) -> None:
        self.blocks, p = blocks, blocks[0].p
        self._starts = np.cumsum([0] + [block.n * p for block in blocks])
        self._projectors, terms = [], []
        for k, block in enumerate(blocks):
            terms += block.terms(self._starts[k], self._starts[k])
            if k + 1 < len(blocks):
                coarse = blocks[k + 1].elements.mesh
                projector = coarse.locate(block.elements.mesh.points).projector(coarse.n_nodes)
                terms += block.terms(self._starts[k], self._starts[k + 1], projector)
                self._projectors.append(sparse.kron(projector, sparse.eye_array(p), "csr"))
        h = np.repeat(np.concatenate([block.elements.h for block in blocks]), p)
        super().__init__(blocks[0].elements, p, h, len(h), terms)

    @property
    def points(self) -> Array:
        return self.geometry.isotropic(
            np.concatenate([x.elements.mesh.points for x in self.blocks])
        )

    def analyse(self) -> None:
        elements = [block.elements for block in self.blocks]
        together(super().analyse, lambda: [x.cholesky for x in elements], worthwhile=self.is_large)

    def fitted(self, field: FittedField) -> FittedComponent:
        return FieldInSpace(field)

    def coefficients(self, values: Values) -> Array:
        by_block = [block.coefficients(values) for block in self.blocks]
        return np.concatenate(
            [x for multiples in by_block for x in (multiples, -multiples)][:-1], axis=-1
        )

    def prior(self, values: Values) -> Prior:
        priors = [BlockPrior(block, values) for block in self.blocks]
        return _SumPrior(priors, self._starts[1:-1], self._projectors) if priors[1:] else priors[0]

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        return self.blocks[0].transfer(values, eigenvalues)

    def kappa(self, values: Values) -> Array:
        return self.blocks[0].kappa(values)

    @property
    def scale(self) -> Array | None:
        return self.blocks[0].scale

    @property
    def activity(self) -> Array | None:
        block = self.blocks[0]
        if block.scale is None and block.levelled_at is None:
            return None
        return ((1 if block.scale is None else block.scale) / np.maximum(block.inflation, 1)) ** 2

    def variance_factor(self, values: Values, noise: Array) -> Array:
        if self.scale is None:
            return super().variance_factor(values, noise)
        no_lag, variances = np.zeros((1, self.geometry.n_axes)), []
        for k, block in enumerate(self.blocks):
            sill = np.diag(block.covariance(values, no_lag, np.eye(block.p) if k else noise)[0])
            variances.append((sill * block.variance_factor(values)).ravel())
        whole = _summed(variances, self._projectors)[: self.scale.size].reshape(self.scale.shape)
        return whole / np.diag(self.covariance(values, no_lag, noise)[0])

    def longest_range(self, values: Values) -> float:
        usual = usual_nu(self.geometry.dimension)
        ranges = (np.sqrt(8 * (usual + 2 * x.softness)) / x.kappa(values) for x in self.blocks)
        return float(max(range_.max() for range_ in ranges))

    def whole_spectrum(self, values: Values, noise: Array) -> Spectrum:
        spectra = [block.spectrum(values, np.eye(self.n_outputs)) for block in self.blocks[1:]]
        first = self.spectrum(values, noise)
        return lambda eigenvalues: sum(
            (spectrum(eigenvalues) for spectrum in spectra), first(eigenvalues)
        )

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        return self.blocks[0].covariance(values, lags, noise) + self.gaussian_rest(values, lags)

    def gaussian_rest(self, values: Values, lags: Array) -> Array:
        """The summed covariance at `lags` of all blocks but the first, shape (m, p, p)."""
        white, rest = np.eye(self.n_outputs), np.zeros((len(lags), self.n_outputs, self.n_outputs))
        return sum((block.covariance(values, lags, white) for block in self.blocks[1:]), rest)


@dataclass(frozen=True)
class _SumPrior(BlockDiagonal):
    """The `Prior` of a `MaternOperator` with several blocks.

    K is block triangular, so its determinant is that of the diagonal blocks alone.
    """

    projectors: list[sparse.csr_array]

    def solve(self, rhs: Array, v: Array) -> Array:
        loads = np.split(rhs, self.cuts)
        for k, projector in enumerate(self.projectors):
            loads[k + 1] = loads[k + 1] + projector.T @ loads[k]
        by_block = zip(self.priors, loads, np.split(v, self.cuts))
        return _summed(
            [prior.solve(load, variance) for prior, load, variance in by_block], self.projectors
        )

    def field(self, noise: Array) -> Array:
        by_block = zip(self.priors, np.split(noise, self.cuts))
        return _summed(
            [prior.field(block_noise) for prior, block_noise in by_block], self.projectors
        )


def _summed(fields: list[Array], projectors: list[sparse.csr_array]) -> Array:
    """The weights of all blocks: each block's field, plus all later fields interpolated to its
    mesh."""
    for k in reversed(range(len(projectors))):
        fields[k] = fields[k] + projectors[k] @ fields[k + 1]
    return np.concatenate(fields)


@dataclass(frozen=True, kw_only=True)
class Matern(MainField):
    """A Matérn-SPDE field, with a choice for each of its features."""

    name = "matern"
    meaning = "a Matérn field"
    takes_effects = True

    dimension: int
    dependence: str | None = "triangular"
    """How the outputs depend on one another; None leaves that open. It may be "conditional" until
    the outputs are split into separate fits."""
    dependence_reason: str = estimate(AS_SPECIFIED)
    smoothness: Smoothness
    anisotropy: Anisotropy
    local_scale: LocalScale
    time: Time | None = None
    domain: Domain | None = None
    tails: Tails | None = None
    """The driving noise of a model that is fitted by sampling; None in a Gaussian model."""

    @property
    def features(self) -> tuple[Choice, ...]:
        every = self.smoothness, self.anisotropy, self.local_scale, self.time, self.domain
        return tuple(filter(None, (*every, self.tails)))

    @property
    def n_outputs(self) -> int:
        return len(self.smoothness.nu)

    @property
    def usual_nu(self) -> float:
        return usual_nu(self.dimension)

    @property
    def nu(self) -> Array:
        """Each output's smoothness, which is the usual one wherever it is yet to be chosen."""
        return np.array([self.usual_nu if x is None else x for x in self.smoothness.nu])

    @property
    def joint_dependence(self) -> str:
        """The structure of the operator that the outputs share."""
        return self.dependence if self.dependence in DEPENDENCES else "triangular"

    @property
    def is_meshless(self) -> bool:
        return self.time is not None and self.time.meshless

    @property
    def in_stretches(self) -> bool:
        """Whether the series is too long for one factorisation, and so is cut into stretches of
        time."""
        return self.time is not None and self.time.cuts is not None

    @property
    def shares_mixing(self) -> bool:
        """Whether the outputs share the variance of their driving noise."""
        return self.tails is not None and self.tails.construction in ("G1", "G3")

    @property
    def has_independent_outputs(self) -> bool:
        return self.dependence == "diagonal" and not self.shares_mixing

    @property
    def piloted_errors(self) -> Values:
        return self.smoothness.errors | self.anisotropy.errors

    @property
    def n_piloted(self) -> float:
        n_nus = int(np.isfinite(self.smoothness.errors.get("nu", np.nan)).sum())
        return n_nus + self.anisotropy.n_estimated + self.local_scale.freedom

    def gaussian(self) -> Self:
        """A copy of the field with normal noise, which leaves nothing for a rotation to act on."""
        dependence = "triangular" if self.dependence == "general" else self.dependence
        return replace(self, dependence=dependence, tails=None)

    def of_output(self, k: int) -> Self:
        scale, has_scale = self.local_scale, k in self.local_scale.outputs
        if scale.outputs and not has_scale:
            scale = replace(scale, wanted=False, reason=_NOT_FOR_THIS_OUTPUT)
        return replace(
            self,
            dependence="triangular",
            smoothness=replace(self.smoothness, nu=self.smoothness.nu[k : k + 1]),
            local_scale=replace(scale, outputs=(0,) * has_scale),
            tails=self.tails and self.tails.of_output(k),
        )

    def built(self, situation: Situation) -> Self:
        """The field with whatever its smoothness and its time derive from the data."""
        time = self.time and self.time.added(situation)
        return replace(self, smoothness=self.smoothness.added(situation), time=time)

    def adapted_to(self, values: Values) -> Self | None:
        """The field rebuilt for these estimates, or None if it suits them as it is."""
        adapted = [feature.adapted_to(values) for feature in (self.time, self.domain) if feature]
        return self.using(*filter(None, adapted)) if any(adapted) else None

    def discretisation(self, solver: str = "auto") -> Discretisation:
        if not self.is_meshless:
            return super().discretisation(solver)
        assert self.time is not None and self.time.nodes is not None
        return Discretisation(self.time.nodes.geometry(self.dimension), solver)

    def operator(self, discretisation: Discretisation, terms: Sequence[LatentTerm]) -> Operator:
        """The operator of the sum of the field and the latent `terms`."""
        if isinstance(discretisation, Elements):
            return self._on_mesh(discretisation, terms)
        assert self.time is not None
        covariances = [Separable("sigma", "kappa", "time_range", self.nu)]
        covariances += filter(None, (term.separable(self) for term in terms))
        whole = SeparableSum(covariances, self.n_outputs, self.joint_dependence)
        scale = self.local_scale.at if self.local_scale.used else None
        main = self.time.by_neighbours(discretisation, whole, scale)
        others = self._components(discretisation, [x for x in terms if not x.separable(self)])
        return WithOthers(main, others) if others else main

    def _on_mesh(self, elements: Elements, terms: Sequence[LatentTerm]) -> Operator:
        """The operator of the field on a mesh, through any time steps, and of the `terms`."""
        blocks = self.smoothness.blocks(MaternBlock(elements, 0 * self.nu, self.joint_dependence))
        blocks += filter(None, [term.nested(blocks[0]) for term in terms])
        main = MaternOperator(self._levelled(self.local_scale.blocks(blocks)))
        others = self._components(elements, terms)
        if self.time is not None:
            assert self.time.steps is not None
            return Sum(AR1(main, self.time.steps), others)
        return Sum(main, others) if others else main

    def model(
        self, discretisation: Discretisation, terms: Sequence[LatentTerm], nugget: Nugget
    ) -> FieldModel:
        """The whole latent model, on the field's finite elements if it has any."""
        return self.driving(self.operator(discretisation, terms), nugget)

    def driving(self, operator: Operator, nugget: Nugget) -> FieldModel:
        """The model in which the field's noise drives `operator`."""
        if self.tails is None:
            return FieldModel.gaussian(operator, nugget)
        noise = DrivingNoise(operator, self.tails.sharing, self.tails.floor)
        return FieldModel(operator, noise, nugget)

    def further_blocks(self, elements: Elements, prefix: str) -> list[MaternBlock]:
        tied = unrotated(self.joint_dependence)
        return self._levelled([MaternBlock(elements, 0 * self.nu, tied, prefix=prefix)])

    def parameters(self, situation: Situation) -> Parameters:
        """The starts and bounds of the Gaussian field's parameters."""
        return {
            "kappa": kappa_parameter(situation.initial, self.nu),
            "sigma": field_parameter(situation.initial, situation.keeps_field),
            "rho": rho_parameter(self.n_outputs, situation.dependent),
        } | (self.time.parameters(situation) if self.time else {})

    def units(self, units: Units) -> Values:
        return {
            "kappa": 1 / units.lengths,
            "range": units.lengths,
            "sigma": units.scale,
            "rho": units.per_pair,
            "theta": units.per_pair,
        }

    def as_parameters(self, values: Values) -> Values:
        return with_kappa(values, self.nu)

    def holding(self, fixed: Values) -> Self:
        if self.dependence == "diagonal":
            refuse_unless_zero(fixed, "rho", "Use dependence='triangular' for rho.")
        if self.dependence != "general":
            refuse_unless_zero(fixed, "theta", "theta needs a type G field, dependence='general'.")
        return self

    def traced(self, values: Values, units: Units) -> Values:
        return {
            "kappa": units.like_y(values["kappa"] / units.length),
            "sigma": units.like_y(values["sigma"] * units.scale),
            "rho": values["rho"],
            "theta": values.get("theta", 0 * values["rho"]),
        }

    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        traced = self.traced(values, units)
        return traced | {"range": units.like_y(np.sqrt(8 * self.nu)) / traced["kappa"]}

    def axis_ranges(self, range_: Array, values: Values) -> Array:
        return self.anisotropy.axis_ranges(range_, values, self.dimension)

    def summary_lines(self, outputs: Sequence[str]) -> list[str]:
        mesh = "The field has no mesh"
        if not self.is_meshless:
            mesh = f"The mesh has {self.fitted_mesh.n_nodes:,} nodes"
        dependence = f", and the outputs' fields have {self.dependence} dependence"
        return [f"{mesh}{dependence * (self.n_outputs > 1)}."]

    def _levelled(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        """The blocks with their variance levelled along the shore, if the field has a domain."""
        return self.domain.blocks(blocks) if self.domain else blocks

    def _components(
        self, discretisation: Discretisation, terms: Sequence[LatentTerm]
    ) -> list[Component]:
        """The components of `terms`, in the order in which their weights are stored.

        Fields come first, and then the components whose weights are dense in the precision matrix.
        """
        components = filter(None, (term.component(self, discretisation) for term in terms))
        return sorted(components, key=lambda one: not isinstance(one, Operator))
