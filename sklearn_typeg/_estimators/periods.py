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


def lengths_of(period: Any, timed: bool, dated: bool = True) -> list[float]:
    """The lengths of the cycles that are asked for, in the units of the times or in days."""
    if period is None or period is False:
        return []
    if not timed:
        raise ValueError("period needs a column of times. Name that as `time`, or drop period.")
    lengths = list(period) if np.ndim(period) == 1 else [period]
    for k, length in enumerate(lengths):
        if isinstance(length, timedelta | np.timedelta64):
            if not dated:
                raise ValueError(
                    f"period is the duration {length!r}, but the times are numbers of an unknown "
                    "unit. Give period as a number in their unit, or give the times as dates."
                )
            # The cast gives a calendar's year or month its average length.
            lengths[k] = np.timedelta64(length).astype("m8[us]") / np.timedelta64(1, "D")
    if not all(isinstance(x, Real) and x is not True and 0 < float(x) < np.inf for x in lengths):
        raise ValueError(
            "period must be None, False, or one or more positive lengths, in the units of the time "
            f"column or in days; got {period!r}."
        )
    return sorted(set(map(float, lengths)), reverse=True)


def with_cycles(encoded: AnyEncoded, period: Any, seeking: bool) -> AnyEncoded:
    """Add the cycles of `period`. If `seeking`, try a drift too, and for dates a year and a day."""
    encoding, clock = encoded.encoding, encoded.encoding.clock
    if clock is None:
        return encoded
    dated = clock.dated or encoding.roles.in_days
    lengths = lengths_of(period, True, dated)
    wishes = [Wish(f"cycle of {x:g}", clock.duration / x, True) for x in lengths]
    if seeking and period is None and dated:
        wishes = [Wish(f"cycle of a {k}", clock.duration / x, False) for k, x in _OF_DATES.items()]
    wishes += [Wish("drift", 0.0, False)] * seeking
    if not wishes:
        return encoded

    cycles, found = find_cycles(encoded.data, wishes)
    times, notes = np.unique(np.asarray(encoded.data.sites.time)), []
    step = float(np.median(np.diff(times)))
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
            elif wish.wanted and wish.frequency * step > 1:
                warn(
                    f"period asks for a {wish.name}, which is shorter than the usual step between "
                    f"the times, {step * clock.duration:.3g}. Check that it is in the units of the "
                    "times, or in days."
                )
    return (encoded.with_cycles(cycles) if cycles else encoded).noting(*notes)


def _note(wish: Wish, finding: Finding) -> str:
    if finding.decision is None:
        return f"no ({_UNSEEN})"
    shape = "varying across the map" if finding.varies else "the same everywhere"
    kept = f"{finding.n_harmonics} harmonic(s), {shape}" if wish.frequency else "yes"
    reason = "as requested" if wish.wanted else "chosen by BIC"
    return f"{kept if finding.n_harmonics else 'no'} ({reason}); {finding.decision}"
