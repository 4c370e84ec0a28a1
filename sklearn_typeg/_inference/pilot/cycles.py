"""Finding cycles and a drift, with no model of the rest.

Least squares estimates a wave as well as any method, whatever the autocorrelation. Only the
estimate's error depends on that, and nearby frequencies show it (Thomson's test, 1982). The rule
keeps or drops each band of patterns in a wave's amplitude, and those that it keeps are shrunk.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._description.cycles import Cycles, waves
from ..._description.rule import Decision, accept
from ..._mesh.nodes import far_apart
from ..._typing import Array
from ..data import Data
from .harmonic_regression import HarmonicRegression

_HARMONICS = 6
_FEWEST_TURNS = 1.8
"""In a shorter series a cycle cannot be told from the weather."""
_CENTRES, _VALUES_PER_CENTRE = 400, 20
_BAND = 4
"""Each band of patterns ends this many times later than the last."""
_NEARBY, _FEWEST_NEARBY = (4, 12), 3
"""The frequencies that show an error: one for each turn of the wave, within these limits, so that
they stay near it. And the fewest of their waves that will do."""
_RATIOS = np.geomspace(1, 1e10, 200)
"""Of an amplitude's whole variance to that of its error."""
_PASSES = 3
"""At irregular times, a strong wave passes for noise at other frequencies until it is taken out."""


class Wish(NamedTuple):
    """A cycle, or with no frequency the drift."""

    name: str
    frequency: float
    wanted: bool


class Finding(NamedTuple):
    """What one output shows of a wish."""

    n_harmonics: int
    varies: bool
    decision: Decision | None
    """On the constant pattern of its first harmonic; None if the times cannot show that."""


class _Harmonic(NamedTuple):
    wish: Wish
    order: int

    @property
    def frequency(self) -> float:
        return self.order * self.wish.frequency

    @property
    def waves(self) -> Array:
        """The frequency and the phase of each."""
        return _pairs(np.array([self.frequency]))[:, : 2 if self.frequency else 1]


class _Estimate(NamedTuple):
    """Of one harmonic. The last two are of its constant pattern."""

    amplitudes: Array
    prior_std: Array
    decision: Decision | None


def find_cycles(data: Data, wishes: Sequence[Wish]) -> tuple[Cycles | None, list[list[Finding]]]:
    """Those that the data show, and the findings by output and wish."""
    points = data.sites.points[data.measured_rows]
    sites = np.unique(points, axis=0)
    centres = sites[far_apart(sites, min(_CENTRES, len(points) // _VALUES_PER_CENTRE + 1))]
    harmonics = [
        _Harmonic(wish, order)
        for order in range(1, _HARMONICS + 1)
        for wish in wishes
        if wish.frequency >= _FEWEST_TURNS or (order == 1 and (wish.wanted or not wish.frequency))
    ]
    frequencies, phases = np.hstack([one.waves for one in harmonics])
    by_output, findings = [], []
    for k in range(data.n_outputs):
        regression = HarmonicRegression(data, k, centres, frequencies, phases)
        estimates = _in_turn(regression, harmonics)
        amplitudes, prior_stds = (np.hstack(x) for x in list(zip(*estimates))[:2])
        by_output.append((*regression.on_centres(amplitudes), amplitudes[0], prior_stds))
        findings.append([_finding(wish, harmonics, estimates) for wish in wishes])

    shared, varying, means, prior_stds = (np.stack(x, axis=-1) for x in zip(*by_output))
    if not (kept := shared.any(axis=1) | varying.any(axis=(0, 2))).any():
        return None, findings
    refitted = prior_stds > 0
    prior = np.array([prior_stds[refitted] ** -2, -means[refitted]])
    own = frequencies[kept], phases[kept], shared[kept], refitted[kept]
    return Cycles(*own, prior, centres, varying[:, kept]), findings


def _in_turn(regression: HarmonicRegression, harmonics: list[_Harmonic]) -> list[_Estimate]:
    """Each harmonic, on what the others leave.

    No cycle is a pure wave. So once any of it is kept, its shared harmonics all come with it.
    """
    ends = np.cumsum([one.waves.shape[1] for one in harmonics])
    amplitudes = np.zeros((regression.n_patterns, ends[-1]))
    present = {one.wish for one in harmonics if one.wish.wanted}
    nearby = [_nearby(regression, one, harmonics) for one in harmonics]
    for _ in range(_PASSES):
        estimates = []
        for harmonic, own, near in zip(harmonics, np.split(np.arange(ends[-1]), ends), nearby):
            found = _estimate(regression, harmonic, own, near, amplitudes, harmonic.wish in present)
            amplitudes[:, own] = found.amplitudes
            present |= {harmonic.wish} if found.amplitudes.any() else set()
            estimates.append(found)
    return estimates


def _estimate(
    regression: HarmonicRegression,
    harmonic: _Harmonic,
    own: Array,
    nearby: Array,
    last: Array,
    present: bool,
) -> _Estimate:
    """From the `last` amplitudes of all the waves, of which it has its `own`."""
    seen, amplitudes = regression.can_see(regression.waves[:, own]), 0 * last[:, own]
    wanted = harmonic.wish.wanted and harmonic.order == 1
    if not seen.any() or nearby.shape[1] < (1 if wanted else _FEWEST_NEARBY):
        return _Estimate(amplitudes, amplitudes[0], None)
    columns = regression.waves[:, own[seen]]
    (scores, sizes), (errors, norms) = (regression.scores(x, last) for x in (columns, nearby))
    scores += sizes * last[:, own[seen]]  # Each pattern's, with all others taken out.
    noise = np.maximum(np.mean(errors**2 / norms, axis=1), 1e-20)

    band = np.ceil(np.log(np.arange(len(noise)) + 1) / np.log(_BAND)).astype(int)
    gains = _gains(scores / np.sqrt(sizes * noise[:, None]), nearby.shape[1], band)
    decisions = [accept(gain, 1, regression.n_values) for gain in gains.max(axis=1)]
    kept = np.array([one.kept for one in decisions])
    kept[0] |= present
    kept[1:] &= harmonic.frequency > 0  # A local drift would not go on.
    signal = ((_RATIOS[gains.argmax(axis=1)] - 1) * kept)[band]
    signal[0] = max(signal[0], wanted)

    others = last * ~np.isin(np.arange(last.shape[1]), own)
    amplitudes[:, seen] = regression.shrunken(columns, others, signal)
    prior_std = np.sqrt(signal[0] * noise[0] / regression.n_values) * seen
    return _Estimate(amplitudes, prior_std, decisions[0])


def _gains(scores: Array, freedom: int, band: Array) -> Array:
    """For each band and each of the `_RATIOS`, if the scores are Student's t times its root."""
    count, squares = scores.shape[1], (scores**2).sum(axis=1, keepdims=True) / freedom
    deviances = count * np.log(_RATIOS) + (count + freedom) * np.log1p(squares / _RATIOS)
    return np.eye(band[-1] + 1)[:, band] @ (deviances[:, :1] - deviances) / 2


def _nearby(regression: HarmonicRegression, own: _Harmonic, harmonics: list[_Harmonic]) -> Array:
    """Waves a few whole turns from its own, less whatever they have of those that are tested."""
    times, tested = regression.times, np.array([0.0, *(one.frequency for one in harmonics)])
    count = int(np.clip(own.frequency, *_NEARBY))
    turns = np.repeat(np.arange(1, count * _HARMONICS), 2)
    frequencies = own.frequency + turns * (-1) ** np.arange(len(turns))
    apart = (frequencies > 0) & (np.abs(frequencies[:, None] - tested).min(axis=1) > 0.5)
    # Where times are few, the higher harmonics would leave no room.
    known = np.hstack([waves(times, *own.waves), regression.waves[:, : len(times) // 2 - 1]])
    return regression.beside(known, waves(times, *_pairs(frequencies[apart][:count])))


def _pairs(frequencies: Array) -> Array:
    """A cosine and a sine of each, as their frequencies and phases."""
    return np.array([np.repeat(frequencies, 2), np.tile([0, np.pi / 2], len(frequencies))])


def _finding(wish: Wish, harmonics: list[_Harmonic], estimates: list[_Estimate]) -> Finding:
    own = [x for harmonic, x in zip(harmonics, estimates) if harmonic.wish == wish]
    count, varies = sum(x.amplitudes.any() for x in own), any(x.amplitudes[1:].any() for x in own)
    return Finding(int(count), varies, own[0].decision if own else None)
