"""The optional parts of a Matérn field. Each file declares all there is to know of one."""

from .anisotropy import Anisotropy
from .domain import Domain
from .local_scale import LocalScale
from .long_range import LongRange
from .part import Part, Situation
from .smoothness import Smoothness
from .time import LastingField, SiteEffects, Time

__all__ = [
    "Anisotropy",
    "Domain",
    "LastingField",
    "LocalScale",
    "LongRange",
    "Part",
    "SiteEffects",
    "Situation",
    "Smoothness",
    "Time",
]
