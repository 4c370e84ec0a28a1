"""The optional parts of a Matérn field. Each file declares all there is to know of one."""

from .anisotropy import Anisotropy
from .long_range import LongRange
from .part import Part, Situation
from .smoothness import Smoothness

__all__ = ["Anisotropy", "LongRange", "Part", "Situation", "Smoothness"]
