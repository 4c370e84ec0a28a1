"""The argument `period`, and adding the cycles and the drift that it leads to."""

from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from .._data.training import AnyEncoded
from .._inference.pilot.cycles import Finding, Wish, find_cycles
from .._warnings import warn

_OF_DATES = {"year": 365.2425, "day": 1.0}
_UNSEEN = "the times are too few, or too far apart, to show it"


def lengths_of(period: Any, timed: bool) -> list[float]:
    """Those that are asked for, in the units of the times or in days."""
    if period is None or period is False:
        return []
    if not timed:
        raise ValueError("period needs a column of times. Name that as `time`, or drop period.")
    listed = list(period) if np.ndim(period) == 1 else [period]
    lengths = [
        np.timedelta64(x) / np.timedelta64(1, "D")
        if isinstance(x, timedelta | np.timedelta64)
        else x
        for x in listed
    ]
    if not all(isinstance(x, Real) and x is not True and 0 < float(x) < np.inf for x in lengths):
        raise ValueError(
            "period must be None, False, or one or more positive lengths, in the units of the time "
            f"column or in days; got {period!r}."
        )
    return sorted(set(map(float, lengths)), reverse=True)


def with_cycles(encoded: AnyEncoded, period: Any, automatic: bool) -> AnyEncoded:
    """An automatic model also tries a drift, and for dates by default the year and the day."""
    encoding, clock = encoded.encoding, encoded.encoding.clock
    lengths = lengths_of(period, clock is not None)
    if clock is None:
        return encoded
    wishes = [Wish(f"cycle of {x:g}", clock.duration / x, True) for x in lengths]
    if automatic and period is None and (clock.dated or encoding.roles.in_days):
        wishes = [Wish(f"cycle of a {k}", clock.duration / x, False) for k, x in _OF_DATES.items()]
    wishes += [Wish("drift", 0.0, False)] * automatic
    if not wishes:
        return encoded

    cycles, found = find_cycles(encoded.data, wishes)
    notes = []
    for k, own in enumerate(found):
        for wish, finding in zip(wishes, own):
            notes.append(
                f"{wish.name}{f' in output {k}' * (len(found) > 1)}: {_note(wish, finding)}"
            )
            if wish.wanted and finding.decision is None:
                warn(
                    f"The model has no {wish.name}: {_UNSEEN}. Check that period is in the units "
                    "of the times, or in days."
                )
    return (encoded.with_cycles(cycles) if cycles else encoded).noting(*notes)


def _note(wish: Wish, finding: Finding) -> str:
    if finding.decision is None:
        return f"no ({_UNSEEN})"
    shape = "varying across the map" if finding.varies else "the same everywhere"
    kept = f"{finding.n_harmonics} harmonic(s), {shape}" if wish.frequency else "yes"
    reason = "as requested" if wish.wanted else "chosen by BIC"
    return f"{kept if finding.n_harmonics else 'no'} ({reason}); {finding.decision}"
