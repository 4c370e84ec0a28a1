"""The terms of a model's linear predictor: the main field, its features, and all that joins it.

A term's file holds its declaration, its parameters and the component that implements it.
"""

from .lasting import LastingField
from .long_range import LongRange
from .random_effects import SiteEffects
from .series import LocalSeries, SharedSeries
from .term import LatentTerm

LATENT_TERMS: list[type[LatentTerm]] = [
    LongRange,
    SiteEffects,
    LastingField,
    LocalSeries,
    SharedSeries,
]
"""The terms that may join the main field, in the order in which the search tries them."""
