"""Checking the constructors' arguments."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from sklearn.base import is_classifier

from .._checks import check_choice, check_number
from .._linalg import SOLVERS
from .._mesh import GEOMETRIES
from .._model.nugget import NUGGET_NOISES, NUGGETS

Choices = Mapping[str, tuple[Any, ...]]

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
    "specification": (None, "plain"),
    "fit_intercept": _SWITCH,
    "warm_start": _SWITCH,
}
# The type of each number, its least value, and whether it may be None.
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


def check_normal(estimator: Any, user: str) -> None:
    """Refuse a model of counts or classes, for a `user` that needs residuals in the units of y."""
    arguments = vars(estimator)
    if is_classifier(estimator) or arguments.get("family", "normal") != "normal":
        raise ValueError(
            f"{user} needs measurements, and so family='normal'. Fit counts or classes with the "
            "estimator alone, whose `effects` may bend and interact."
        )


def check_arguments(estimator: Any) -> None:
    """Check whichever of the shared arguments an estimator has, and its own `_choices`."""
    arguments = vars(estimator)
    for name, allowed in {**_CHOICES, **estimator._choices}.items():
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
