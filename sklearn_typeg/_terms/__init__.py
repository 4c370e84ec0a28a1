"""The terms of a model's linear predictor: the main field, its features, and all that joins it.

A term's file holds its declaration, its parameters and the component that implements it.
"""

from .lasting import SpatialField
from .long_range import LongRange
from .polygon_effects import PolygonEffects
from .random_effects import SiteEffects
from .series import LocalSeries, SharedSeries
from .term import LatentTerm

LATENT_TERMS: list[type[LatentTerm]] = [
    LongRange,
    PolygonEffects,
    SiteEffects,
    SpatialField,
    LocalSeries,
    SharedSeries,
]
"""The terms that may join the main field, in the order in which the search tries them."""


def shared_parameters() -> list[str]:
    """The names of the parameters that all outputs of one joint fit have in common."""
    of_terms = [term.time_range for term in LATENT_TERMS if term.time_range]
    return ["anisotropy_ratio", "anisotropy_angle", "time_range", *of_terms]


def paired_parameters() -> list[str]:
    """The names of the parameters that are a vector with an entry for each pair of outputs."""
    return ["rho", "theta", *(term.rho_name for term in LATENT_TERMS if term.rho_name)]


def range_parameters() -> list[str]:
    """The names of the parameters that set the range of the main field, or of any other."""
    return ["range", "kappa", *(term.kappa_name for term in LATENT_TERMS if term.kappa_name)]
