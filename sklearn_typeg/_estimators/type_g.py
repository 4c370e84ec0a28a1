"""The type G Matérn-SPDE regressor."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from .._inference.data import Data
from .._inference.field_predictor import FieldPredictor
from .._inference.fisher import fisher_information
from .._inference.gibbs import Chain
from .._inference.observations import observe
from .._inference.search import Fit, MaternSearch
from .._inference.spaces import type_g_parameters
from .._inference.start import gross_errors
from .._inference.stochastic import Ascent, Objective, ascend, potential_scale_reduction
from .._inference.widened import Widened
from .._mesh import Mesh
from .._model.dependence import DEPENDENCES
from .._model.field import Field, FieldModel
from .._model.laws import LAWS
from .._model.noise import CONSTRUCTIONS, DrivingNoise
from .._model.parameters import Space
from .._runtime import progress, random_generator, thread_map
from .._typing import Array, Values
from .arguments import Choices, check_choice
from .docstrings import shared_docstring
from .encoding import Encoding
from .matern_family import MaternFamily
from .matern_spde import MaternSPDERegressor
from .mesh_regressor import stored_model, warn_about
from .stored import Solution

_OWN_PARAMETERS = ("mu", "eta", "theta", "nugget_mu", "nugget_eta")


@shared_docstring
class TypeGFieldRegressor(MaternFamily):
    """Kriging with a non-Gaussian Matérn field, for skewed data, sharp peaks and outliers.

    The field of `MaternSPDERegressor` is driven by the noise ``mu (v - h) + sqrt(v) z``, whose
    variance v is random. It is fitted by stochastic gradients, starting from the Gaussian fit.
    Predictions are mixtures of normals over draws of v.

    Parameters
    ----------
    %(data)s
    %(mesh)s
    %(matern)s
    dependence : {"triangular", "diagonal", "general"}, default="triangular"
        Whether the outputs' fields are correlated; "general" also estimates the rotation theta.
    noise : {"nig", "gal", "normal"} or a list of them, default="nig"
        The driving noise, for all outputs or for each: normal inverse Gaussian, generalised
        asymmetric Laplace, or Gaussian.
    construction : {"G1", "G2", "G3", "G4"}, default="G4"
        One v in all, one per output, one per node, or one per node and output. G1 and G2 need
        replicates.
    nugget_noise : {"nig", "normal"}, default="nig"
        The law of the measurement noise. "nig" is heavy-tailed and skewed.
    shrinkage : float, default=1.0
        The weight of a penalty towards the Gaussian model; 0 is plain maximum likelihood.
    %(nugget)s
    %(solver)s
    n_chains : int, default=1
        Independent runs of the optimiser, which must agree for the fit to have converged.
    n_draws : int, optional
        Draws of v kept for prediction. By default 100, falling to 40 for large meshes.
    max_iter : int, default=1000
        The most stochastic-gradient steps.
    tol : float, default=0.2
        Stop when the last quarter of the iterations gained less log-likelihood than this, and
        the chains agree as closely. The check begins at 100 iterations.
    %(run)s
    random_state : int, RandomState or Generator, optional
        Seeds the sampler. NumPy's global state is never used.

    Attributes
    ----------
    %(matern_attributes)s
    mu_, eta_ : float or ndarray of shape (n_outputs,)
        The noise's skewness and tail parameters; a Gaussian output has 0 and infinity. One
        field's standard deviation is ``sigma_ * sqrt(1 + mu_**2 / eta_)``.
    nugget_mu_, nugget_eta_ : float or ndarray of shape (n_outputs,)
        The same for the measurement noise.
    %(attributes)s
    gaussian_ : MaternSPDERegressor
        The Gaussian fit to the same data.
    trace_ : dict of ndarray of shape (n_iter, n_chains) or (n_iter, n_chains, n_entries)
        The optimiser's iterates, by parameter.
    r_hat_ : float
        The largest split R-hat of any parameter's iterates, over the later half of the chains.

    Examples
    --------
    >>> from sklearn_typeg.datasets import load_pacific_northwest
    >>> X, y = load_pacific_northwest(return_X_y=True)
    >>> model = TypeGFieldRegressor(random_state=0).fit(X, y[:, 0])
    >>> lower, upper = model.predict_distribution(X[:5]).interval(0.9)
    """

    _choices: ClassVar[Choices] = {"dependence": DEPENDENCES, "construction": CONSTRUCTIONS}

    def __init__(
        self,
        *,
        coords: Any = None,
        replicate: int | str | None = None,
        geometry: str = "euclidean",
        fit_intercept: bool = True,
        mesh: str | int | Mesh = "auto",
        nu: Any = None,
        long_range: bool | str = "auto",
        anisotropy: bool | str = "auto",
        dependence: str = "triangular",
        noise: Any = "nig",
        construction: str = "G4",
        nugget_noise: str = "nig",
        shrinkage: float = 1.0,
        nugget: str = "independent",
        fixed: Mapping[str, Any] | None = None,
        solver: str = "auto",
        n_chains: int = 1,
        n_draws: int | None = None,
        max_iter: int = 1000,
        tol: float = 0.2,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.coords = coords
        self.replicate = replicate
        self.geometry = geometry
        self.fit_intercept = fit_intercept
        self.mesh = mesh
        self.nu = nu
        self.long_range = long_range
        self.anisotropy = anisotropy
        self.dependence = dependence
        self.noise = noise
        self.construction = construction
        self.nugget_noise = nugget_noise
        self.shrinkage = shrinkage
        self.nugget = nugget
        self.fixed = fixed
        self.solver = solver
        self.n_chains = n_chains
        self.n_draws = n_draws
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _fit(self, encoding: Encoding, data: Data, warm: dict[str, Any]) -> None:
        laws, rng = self._laws(data), random_generator(self.random_state)
        start, fixed = self._start_and_fixed(encoding, warm)
        search, gaussian = self._fit_gaussian(encoding, data, warm)
        objective = self._objective(encoding, gaussian, laws, start, fixed)
        model, replicates = objective.model, gaussian.replicates
        if search.data is not data or model.operator is not gaussian.model.operator:
            replicates = observe(data, model.operator, model.nugget.correlated)

        chains = [
            [Chain(seen, rng.spawn(1)[0]) for seen in replicates] for _ in range(self.n_chains)
        ]
        with thread_map(self.n_jobs) as mapper, progress(self.verbose, "Type G fit") as bar:
            limits = self.max_iter, self.tol, mapper, bar.update
            ascent = ascend(objective, gaussian.maximum.beta, chains, *limits)
            field = Field(model, objective.space.values(ascent.x))
            count = self._count_draws(model, data)
            predictor = FieldPredictor.sampled(field, data, ascent.beta, chains, count, mapper)

        stored = stored_model(model) | self._stored_operator(encoding, model.operator)
        stored |= {"laws": laws, "construction": self.construction, "shrinkage": self.shrinkage}
        if predictor.draws is not None:
            stored["draws"] = [one._asdict() for one in predictor.draws]
        widened = Widened.for_parameters(predictor, objective.space.size)
        solution = Solution(
            encoding, data, stored, objective.space, ascent.x, ascent.beta, None, widened
        )
        self._keep(solution, ascent.trace.shape[1], ascent.converged)
        self._keep_mesh(encoding, model)
        self._keep_choices()
        self._keep_trace(ascent)
        warn_about(search, gaussian)

    def _rebuild(self) -> Widened:
        return Widened.for_parameters(self._rebuild_field(), self._solution.space.size)

    def _laws(self, data: Data) -> list[str]:
        p = data.n_outputs
        laws = list(self.noise) if np.ndim(self.noise) == 1 else [self.noise] * p
        for law in laws:
            check_choice("noise", law, tuple(LAWS))
        if len(laws) != p:
            raise ValueError(f"noise must be one name, or one for each of the {p} output(s).")
        mixed = set(laws) - {"normal"}
        if self.construction in ("G1", "G3") and len(mixed) > 1:
            raise ValueError(
                f"In {self.construction} the outputs share v, so noise cannot be both 'nig' and "
                "'gal'. Choose one, or use G2 or G4."
            )
        if self.construction in ("G1", "G2") and mixed and data.n_replicates == 1:
            warnings.warn(
                f"One realisation of a {self.construction} field looks Gaussian, so mu and eta are "
                "not identified without replicates. Give `replicate`, or use G3 or G4.",
                stacklevel=4,
            )
        return [str(law) for law in laws]

    def _fit_gaussian(
        self, encoding: Encoding, data: Data, warm: dict[str, Any]
    ) -> tuple[MaternSearch, Fit]:
        """Set `gaussian_`, and give the Gaussian fit to start from."""
        shared = MaternSPDERegressor().get_params().keys() - {"max_iter", "tol", "warm_start"}
        arguments = {name: getattr(self, name) for name in shared}
        arguments["dependence"] = "diagonal" if self.dependence == "diagonal" else "triangular"
        arguments["fixed"] = self.fixed and {
            name: value for name, value in self.fixed.items() if name not in _OWN_PARAMETERS
        }
        self.gaussian_ = gaussian = MaternSPDERegressor(**arguments)
        for name in {"n_features_in_", "feature_names_in_"} & vars(self).keys():
            setattr(gaussian, name, getattr(self, name))
        search, fit = gaussian._fit_quietly(encoding, data, warm)

        # Gross errors can hide the field from a Gaussian fit, and mislead its choices.
        excess = gross_errors(data)
        if excess.any() and (self.nugget_noise == "nig" or not fit.structured):
            settings = replace(search.settings, mapper=map, tick=lambda: None)
            search = gaussian._search(encoding, replace(data, y=data.y - excess), settings)
            fit = search.run()
        return search, fit

    def _objective(
        self, encoding: Encoding, gaussian: Fit, laws: list[str], start: Values, fixed: Values
    ) -> Objective:
        operator, rotated = gaussian.model.operator, self.dependence == "general"
        if rotated:
            operator = self._operator(operator.elements, self._stored_operator(encoding, operator))
        nugget = replace(gaussian.model.nugget, heavy_tailed=self.nugget_noise == "nig")
        model = FieldModel(operator, DrivingNoise(operator, laws, self.construction), nugget)
        own = type_g_parameters(model, gaussian.values, rotated)
        held = {name: _held(name, fixed[name], model) for name in _OWN_PARAMETERS if name in fixed}
        space = Space(gaussian.maximum.space.parameters | own).starting_at(gaussian.values)
        return Objective(model, space.starting_at(start).holding(held), self.shrinkage)

    def _count_draws(self, model: FieldModel, data: Data) -> int:
        size = model.operator.n_weights * data.n_replicates
        return self.n_draws or int(np.clip(400_000 // size, 40, 100))

    def _keep_trace(self, ascent: Ascent) -> None:
        space, encoding = self._solution.space, self._solution.encoding
        iterates, betas = np.split(ascent.trace.swapaxes(0, 1), [space.size], axis=-1)
        trace = self._scaled(self._shared_out(space.values(iterates)))
        self.trace_ = {name: one for name, one in trace.items() if one.size}
        intercept = encoding.base[:, 0] + encoding.scale * (betas @ encoding.basis[:, 0].T)
        self.trace_["intercept"] = encoding.like_y(intercept, -1)
        self.r_hat_ = potential_scale_reduction(ascent.trace)

    def _units(self, encoding: Encoding) -> Values:
        ones, volume = np.ones(encoding.n_outputs), encoding.frame.length**encoding.frame.dimension
        stored = self._solution.model if hasattr(self, "_solution") else vars(self)
        eta = ones if stored["construction"] in ("G1", "G2") else ones / volume
        own = {"mu": ones / np.sqrt(volume), "eta": eta, "nugget_mu": ones, "nugget_eta": ones}
        return super()._units(encoding) | own

    def _shared_out(self, values: Values) -> Values:
        """Give every output the eta that it uses, and a Gaussian one infinity."""
        model, zeros = self._field_predictor.field.model, 0 * values["kappa"]
        mixed = np.isin(np.arange(zeros.shape[-1]), model.noise.outputs)
        normal = {"mu": zeros, "eta": zeros, "nugget_mu": zeros, "nugget_eta": zeros + np.inf}
        values = normal | values
        return values | {
            "eta": np.where(mixed, values["eta"][..., model.noise.owner], np.inf),
            "nugget_eta": values["nugget_eta"][..., model.nugget.owner],
        }

    def _report(self, values: Values) -> Values:
        return super()._report(values) | self._scaled(self._shared_out(values))

    def _internal(self, given: Mapping[str, Any], encoding: Encoding, nu: Array) -> Values:
        values = super()._internal(given, encoding, nu)
        for name in values.keys() & {"eta", "nugget_eta"}:  # A Gaussian output reports infinity.
            values[name] = np.where(np.isinf(values[name]), np.nan, values[name])
        return values

    def _information(self) -> Array:
        solution, predictor = self._solution, self._field_predictor
        if solution.information is None:
            objective = Objective(
                predictor.field.model, solution.space, solution.model["shrinkage"]
            )
            estimates = solution.x, solution.beta
            solution.information = fisher_information(objective, *estimates, predictor.replicates)
        return solution.information

    def _describe(self) -> list[str]:
        stored = self._solution.model
        return [
            f"{stored['construction']} field with {'/'.join(stored['laws'])} noise, "
            f"{'nig' if stored['heavy_tailed'] else 'normal'} nugget, "
            f"shrinkage {stored['shrinkage']:g}",
            *super()._describe(),
            f"R-hat {self.r_hat_:.2f}",
        ]


def _held(name: str, values: Array, model: FieldModel) -> Array:
    """Fixed values for the entries that the model uses, which outputs may share."""
    outputs, owner = np.arange(len(values)), np.arange(len(values))
    if name.startswith("nugget") and not model.nugget.heavy_tailed and np.nan_to_num(values).any():
        raise ValueError(f"fixed[{name!r}] needs nugget_noise='nig'.")
    if name in ("mu", "eta"):
        if not model.noise.outputs and np.nan_to_num(values).any():
            raise ValueError(f"fixed[{name!r}] needs noise='nig' or 'gal'.")
        outputs = np.array(model.noise.outputs, int)
    if name in ("eta", "nugget_eta"):
        owner = model.noise.owner if name == "eta" else model.nugget.owner
    held = np.full(len(values), np.nan)
    for k in outputs[~np.isnan(values[outputs])]:
        if abs(held[owner[k]] - values[k]) > 1e-9 * abs(values[k]):
            raise ValueError(
                f"The outputs share {name} here, so fixed[{name!r}] must be one number."
            )
        held[owner[k]] = values[k]
    return held
