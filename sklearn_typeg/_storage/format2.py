"""The migration of a stored state from format 2 to format 3.

Format 2 had no attributes for a long-range field or a spatial field ("lasting_") that the model
went without, and no local or shared series. The keys that format 3 adds all have defaults.
"""

import numpy as np

from .format1 import Plain


def upgraded(state: Plain) -> Plain:
    """Convert a state of format 2 to format 3, by adding the attributes of absent terms."""
    attributes, absent = state["attributes"], {}
    for prefix, sign in (("long_", "long_range_"), ("lasting_", "lasting_sigma_")):
        if sign in attributes:
            zeros = np.zeros_like(attributes["sigma_"])[()]
            absent[prefix + "kappa_"], absent[prefix + "sigma_"] = zeros + np.nan, zeros
            absent[prefix + "rho_"] = np.zeros_like(attributes["rho_"])
    for prefix in ("local_", "shared_") if "time_range_" in attributes else ():
        absent[prefix + "std_"] = np.zeros_like(attributes["sigma_"])[()]
        absent[prefix + "time_range_"] = np.float64("nan")
    return state | {"format": 3, "attributes": absent | attributes}
