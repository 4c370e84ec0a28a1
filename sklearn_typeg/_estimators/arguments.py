"""The constructors' arguments: their checks, and one record that holds any estimator's."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Self

from .._checks import check_choice, check_number
from .._data.roles import ColumnRoles, Rows
from .._families import FAMILIES
from .._families.family import Family
from .._fitting.problem import Settings
from .._linalg import SOLVERS
from .._mesh import GEOMETRIES
from .._model.nugget import NUGGET_NOISES, NUGGETS
from .._runtime import random_generator
from .._specification import AnySpecification, BaseSpecification
from .._terms.covariates import kinds_of
from .._terms.effects import OF_LEVELS, Levels

Choices = Mapping[str, tuple[Any, ...]]
"""The values that each argument may take, by the argument's name."""

_ROLES = ("coords", "time", "replicate", "exposure", "geometry")
"""The arguments that say how to read the columns of X, which are fields of `ColumnRoles`."""
_OF_THE_NORMAL_FAMILY = frozenset(
    {
        "warp",
        "local_scale",
        "bounds",
        "noise",
        "construction",
        "nugget_noise",
        "shrinkage",
        "nugget",
    }
)
"""The arguments that have a meaning only under the normal family."""
_SWITCH = (True, False)
_CHOICES: Choices = {
    "geometry": GEOMETRIES,
    "nugget": NUGGETS,
    "nugget_noise": NUGGET_NOISES,
    "solver": SOLVERS,
    "long_range": ("auto", *_SWITCH),
    "anisotropy": ("auto", *_SWITCH),
    "warp": (None, "auto", "log", False),
    "local_scale": (None, "auto", *_SWITCH),
    "fit_intercept": _SWITCH,
    "warm_start": _SWITCH,
}
_NUMBERS = {
    "max_iter": (Integral, 1, False),
    "n_chains": (Integral, 1, False),
    "n_draws": (Integral, 1, True),
    "n_harmonics": (Integral, 0, False),
    "min_samples": (Integral, 2, False),
    "verbose": (Integral, 0, False),
    "tol": (Real, 0, False),
    "shrinkage": (Real, 0, False),
    "margin": (Real, 0, True),
}
"""Each numeric argument's type, its least value, and whether it may be None."""


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """A spatial estimator's constructor arguments, and the traits of its class.

    An estimator that lacks one of these arguments behaves as if it had the default given here.
    """

    title: str = ""
    """The estimator's class name, for warnings and errors."""
    sampled: bool = False
    """Whether the estimator has type G noise, and is fitted by sampling."""
    shrinks: bool = False
    """Whether the covariates' effects are "auto" by default."""
    any_dimension: bool = False
    """Whether there may be more than three coordinates."""
    is_contested: bool = False
    """Whether the user named no family, and the search is to compare `family` with its rival."""
    has_step_levels: bool = False
    """Whether each time step has an unshrunken level, unless `effects` names the time."""
    explicit: frozenset[str] = frozenset()
    """The names of the arguments that are neither at their default nor "auto".

    Only these override a given specification.
    """

    coords: Any = None
    replicate: Any = None
    time: Any = None
    period: Any = None
    domain: Any = None
    geometry: str = "euclidean"
    family: str | None = None
    exposure: Any = None
    fit_intercept: bool = True
    effects: Any = None
    mesh: Any = "auto"
    nu: Any = None
    long_range: bool | str = "auto"
    anisotropy: Any = "auto"
    warp: str | bool | None = False
    local_scale: str | bool | None = False
    bounds: Any = False
    dependence: str | None = None
    noise: Any = "nig"
    construction: str = "G4"
    nugget_noise: str = "normal"
    shrinkage: float = 1.0
    nugget: str = "independent"
    fixed: Mapping[str, Any] | None = None
    specification: Any = None
    solver: str = "auto"
    n_chains: int = 1
    n_draws: int | None = None
    max_iter: int = 100
    tol: float = 1e-3
    n_jobs: int | None = None
    verbose: int = 0
    random_state: Any = None

    @classmethod
    def of(cls, values: Mapping[str, Any], defaults: Mapping[str, Any], **traits: Any) -> Self:
        """Read the arguments from an estimator's attributes (`values`) and its class's `traits`.

        A given specification supplies the columns' roles, the mesh, the family and the domain,
        except where those arguments are explicit.
        """
        given = {field.name: values[field.name] for field in fields(cls) if field.name in values}
        explicit = frozenset(
            name
            for name, value in given.items()
            if not (isinstance(value, str | Real | None) and value in (defaults.get(name), "auto"))
        )
        arguments = cls(**given | traits, explicit=explicit)
        if arguments.given is None:
            return arguments
        first = arguments.given.joint[0]
        supplied = {name: getattr(first.columns, name) for name in _ROLES} | {"mesh": first.mesh}
        supplied["family"] = next(k for k, kind in FAMILIES.items() if kind is type(first.family))
        if first.field.domain is not None:
            supplied["domain"] = {
                "type": "MultiPolygon",
                "coordinates": first.field.domain.polygons,
            }
        return replace(
            arguments, **{k: x for k, x in supplied.items() if k not in {*explicit, *traits}}
        )

    @property
    def given(self) -> AnySpecification | None:
        """The argument `specification` if it is a fitted model's `specification_`, or else None."""
        return self.specification if isinstance(self.specification, BaseSpecification) else None  # type: ignore[return-value]

    @property
    def is_plain(self) -> bool:
        """Whether `specification` is "plain", which says no to every choice that is left open."""
        return isinstance(self.specification, str)

    @property
    def is_robust(self) -> bool:
        """Whether the model has heavy tails that withstand wild values of y."""
        return self.sampled and self.family_class.has_residuals

    @property
    def columns(self) -> ColumnRoles:
        roles = {name: getattr(self, name) for name in _ROLES}
        named = [*self.effects] if isinstance(self.effects, Mapping) else []
        named += self.given.joint[0].columns.with_effects if self.given else ()
        named += [self.time] * self.has_step_levels
        return ColumnRoles(**roles, any_dimension=self.any_dimension, with_effects=tuple(named))

    @property
    def family_class(self) -> type[Family]:
        return FAMILIES[self.family or "normal"]

    @property
    def leaves_family_open(self) -> bool:
        """Whether no argument names a family, or asks for what only the normal family has."""
        unsaid = self.family is None and self.specification is None and not self.fixed
        asks = self.explicit & _OF_THE_NORMAL_FAMILY or self.warp or self.local_scale
        return unsaid and not asks and self.dependence in (None, "diagonal")

    @property
    def usual_effect(self) -> str:
        """The kind of effect of a numeric column that `effects` does not name."""
        if isinstance(self.effects, str):
            return self.effects
        return "auto" if self.shrinks and self.fit_intercept and not self.is_plain else "linear"

    @property
    def settings(self) -> Settings:
        """The options of the optimiser and the sampler, which do not change the model.

        A type G estimator's `tol` is that of the stochastic ascent. Newton's tolerance is then
        scaled to keep the ratio between the two defaults.
        """
        shared = ("title", "solver", "max_iter", "n_chains", "n_draws", "n_jobs", "verbose")
        settings = Settings(**{x: getattr(self, x) for x in shared}, tol=self.tol)
        if not self.sampled:
            return settings
        tol, rng = (
            Settings.tol * self.tol / Settings.ascent_tol,
            random_generator(self.random_state),
        )
        return replace(settings, tol=tol, ascent_tol=self.tol, random_state=rng)

    def categories(self, rows: Rows) -> dict[int, str]:
        """The kind of each category that `effects` or the specification names, by its position."""
        named = self.effects.items() if isinstance(self.effects, Mapping) else ()
        kinds = {rows.table.position(column, "effects"): kind for column, kind in named}
        terms = self.given.joint[0].effects if self.given else ()
        shrunk = {term.covariate: term.shrunk for term in terms if isinstance(term, Levels)}
        specified = {
            k: "category" if shrunk[j] else "fixed"
            for j, k in enumerate(rows.roles.covariates)
            if j in shrunk
        }
        if self.has_step_levels and rows.roles.time is not None:
            specified[rows.roles.time] = "fixed"
        return {k: kind for k, kind in (specified | kinds).items() if kind in OF_LEVELS}

    def kinds(self, rows: Rows) -> list[str]:
        """The kind of effect of each covariate, such as "auto", "linear" or "category"."""
        effects = self.effects
        is_valid = isinstance(effects, Mapping) or effects in (None, "auto", "linear")
        if (self.given or self.has_step_levels) and is_valid:
            named = effects if isinstance(effects, Mapping) else {}
            effects = {**self.categories(rows), **named}
        return kinds_of(rows.table, rows.roles, effects, self.usual_effect)

    def check_family(self) -> None:
        """Refuse the arguments that have no meaning for the family."""
        check_choice("family", self.family, (None, *FAMILIES))
        for name, allowed in self.family_class.allowed.items():
            value = getattr(self, name)
            if not (isinstance(value, str | bool | None) and value in allowed):
                raise ValueError(
                    f"With family={self.family!r}, {name} must be one of {allowed}; got {value!r}."
                )
        # A given specification says on which scale the rounded family's values are held.
        if self.given is None or self.family != "count":
            self.family_class.check_held(self.fixed or {})

    def check_exposure(self) -> None:
        """Refuse an exposure that the family cannot use, once the data have decided the family."""
        if self.exposure is not None and not self.family_class.takes_exposure:
            raise ValueError(
                "exposure needs a family of counts or amounts, such as family='poisson' or "
                "'tweedie'. Otherwise divide y by it yourself."
            )

    def check_normal(self, user: str) -> None:
        """Refuse any family but "normal", since only that has residuals in the units of y.

        `user` names the function or estimator that needs the residuals, for the error message.
        """
        if not self.family_class.has_residuals:
            raise ValueError(
                f"{user} needs measurements, and so family='normal'. Fit any other family "
                "with the estimator alone, whose `effects` may bend and interact."
            )


def check_arguments(arguments: Mapping[str, Any], choices: Choices) -> None:
    """Raise a ValueError for an invalid argument, among those that an estimator has.

    `choices` adds to, or overrides, the allowed values that all estimators share.
    """
    given = arguments.get("specification")
    if not (
        given is None
        or isinstance(given, BaseSpecification)
        or (isinstance(given, str) and given == "plain")
    ):
        raise ValueError(
            f"specification must be None, 'plain' or a model's specification_; got {given!r}."
        )
    for name, allowed in {**_CHOICES, **choices}.items():
        if name in arguments:
            check_choice(name, arguments[name], allowed)
    for name, (kind, least, optional) in _NUMBERS.items():
        if name in arguments and not (optional and arguments[name] is None):
            check_number(name, arguments[name], kind, least)
    n_jobs = arguments.get("n_jobs")
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a whole number other than 0; got {n_jobs!r}.")
    fixed = arguments.get("fixed")
    if not isinstance(fixed, Mapping | None):
        raise ValueError(f"fixed must be a dict such as {{'nugget_std': 0.1}}; got {fixed!r}.")
