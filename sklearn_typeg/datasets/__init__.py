"""Three small real data sets, and a generator of fields with known parameters."""

from ._bundled import load_meuse, load_pacific_northwest, load_sic2004
from ._generated import make_field

__all__ = ["load_meuse", "load_pacific_northwest", "load_sic2004", "make_field"]
