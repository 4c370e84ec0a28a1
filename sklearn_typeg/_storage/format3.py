"""From format 3 to format 4. The keys that format 4 adds all have defaults."""

from .format1 import Plain


def upgraded(state: Plain) -> Plain:
    return state | {"format": 4}
