"""Finding cycles and a drift, with no model of the rest.

A map is written in orthonormal patterns, from a constant to the finest detail. Values are summed by
time and by their nearest centre, and each centre has a level of its own, which drops out.

Least squares estimates a wave as well as any method, whatever the autocorrelation. Only the
estimate's error depends on that, and nearby frequencies show it (Thomson's test, 1982). The rule
keeps or drops each band of patterns in a wave's amplitude, and those that it keeps are shrunk.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..._inference.data import Data
from ..._inference.outliers import without_wild
from ..._mesh.earlier import nearest_of
from ..._mesh.nodes import far_apart
from ..._model.choice import AS_REQUESTED, AS_SPECIFIED, BY_BIC, Decision, accept
from ..._specification import Specification
from ..._terms.cycles import Cycle, Cycles, bumps, waves
from ..._terms.matern import Matern
from ..._typing import Array
from ..._warnings import warn
from ..draft import Draft

_ALIASED = 0.05
"""A wave that keeps less than this share beside the others cannot be seen at these times."""
_COVARIATES_FIRST = 1e-9, 1e-4
"""Ridges, by which a covariate keeps whatever it can explain as well as a wave could."""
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
_UNSEEN = "the times are too few, or too far apart, to show it"


class HarmonicRegression:
    """Of one output. Amplitudes have a row for each pattern, and a column for each wave."""

    def __init__(
        self, data: Data, k: int, centres: Array, frequencies: Array, phases: Array
    ) -> None:
        own = data[data.observed[:, k]]
        assert own.sites.time is not None
        self.n_values = len(own.y)
        self.times, time = np.unique(own.sites.time, return_inverse=True)
        self.waves = waves(self.times, frequencies, phases)
        cell = nearest_of(centres, own.sites.points, 1)[:, 0]
        shape = len(centres), len(self.times)
        self._counts = sparse.csr_array((np.ones(len(cell)), (cell, time)), shape)
        self._sizes = np.maximum(self._counts.sum(axis=1), 1e-9)

        def within(x: Array) -> Array:
            return np.asarray(x - (np.bincount(cell, x, len(centres)) / self._sizes)[cell])

        y, design = within(without_wild(own.y[:, k])), own.sites.design[:, k]
        if count := (varies := np.ptp(design, axis=0) > 1e-9).sum():
            columns = np.transpose([within(x) for x in (*design.T[varies], *self.waves[time].T)])
            ridge = len(y) * np.repeat(_COVARIATES_FIRST, [count, len(phases)])
            slopes = np.linalg.solve(columns.T @ columns + np.diag(ridge), columns.T @ y)
            y = y - columns[:, :count] @ slopes[:count]
        self._sums = sparse.csr_array((y, (cell, time)), shape)

        # A Matérn field's eigenvectors, with a constant in place of the first.
        scales, vectors = np.linalg.eigh(bumps(centres, centres))
        order = -2 - np.arange(np.count_nonzero(self._sizes > 0.5) - 1)
        self._to_bumps, raw = (vectors / scales)[:, order], np.insert(vectors[:, order], 0, 1, 1)
        triangle = np.linalg.qr(np.sqrt(self._sizes / len(y))[:, None] * raw, "r")
        self._triangle = triangle * np.sign(triangle[0][0])
        self._patterns = linalg.solve_triangular(self._triangle, raw.T, "T").T
        self.n_patterns = raw.shape[1]

    def can_see(self, columns: Array) -> Array:
        """Whether each of these columns over the times varies enough at the centres."""
        return self._gram(columns, columns).sum(axis=0).diagonal() > _ALIASED * self.n_values

    def scores(self, columns: Array, amplitudes: Array) -> tuple[Array, Array]:
        """Each pattern times each column: its product with what is left of y, and with itself."""
        gram, at_centres = self._gram(columns, self.waves), self._patterns @ amplitudes
        left = self._sums @ columns - np.einsum("cij,cj->ci", gram, at_centres)
        squares = self._gram(columns, columns).diagonal(0, 1, 2)
        return self._patterns.T @ left, np.maximum(self._patterns.T**2 @ squares, 1e-9)

    def shrunken(self, columns: Array, others: Array, signal: Array) -> Array:
        """Their amplitudes, given `others` and each pattern's prior variance over its error's."""
        kept, count = np.flatnonzero(signal), columns.shape[1]
        scores, sizes = (x[kept] for x in self.scores(columns, others))
        patterns, gram = self._patterns[:, kept], self._gram(columns, columns)
        normal = np.tensordot(patterns, patterns[..., None, None] * gram[:, None], (0, 0))
        normal = normal.swapaxes(1, 2).reshape(sizes.size, sizes.size)
        ridge, amplitudes = sizes / signal[kept, None], np.zeros((len(signal), count))
        solved = np.linalg.solve(normal + np.diag(ridge.ravel()), scores.ravel())
        amplitudes[kept] = solved.reshape(sizes.shape)
        return amplitudes

    def beside(self, known: Array, columns: Array) -> Array:
        """What the `known` columns leave of others, orthonormal and without aliased ones."""
        weights, basis = self._counts.sum(axis=0) / self.n_values, np.ones((len(self.times), 1))
        for group in (known, columns):
            start = basis.shape[1]
            for column in group.T:
                rest = column - basis @ (weights * column @ basis)
                if (square := weights @ rest**2) > _ALIASED:
                    basis = np.column_stack([basis, rest / np.sqrt(square)])
        return basis[:, start:]

    def on_centres(self, amplitudes: Array) -> tuple[Array, Array]:
        """As `Cycles.shared` and `varying`."""
        raw = linalg.solve_triangular(self._triangle, amplitudes)
        return raw[0], self._to_bumps @ raw[1:]

    def _gram(self, first: Array, second: Array) -> Array:
        """At each centre, the sums of products of two sets of columns about their means there."""
        products = np.stack([self._counts @ (x[:, None] * second) for x in first.T], axis=1)
        sums = self._counts @ first, self._counts @ second / self._sizes[:, None]
        return np.asarray(products - sums[0][:, :, None] * sums[1][:, None, :])


class Wish(NamedTuple):
    """A cycle, or the drift, at its frequency in the fit's internal time."""

    cycle: Cycle
    frequency: float

    @property
    def wanted(self) -> bool:
        return self.cycle.requested


class Finding(NamedTuple):
    """What one output shows of a wish."""

    bands: tuple[tuple[int, ...], ...]
    """The bands of patterns that each harmonic has."""
    is_seen: bool
    """Whether the times can show its first harmonic."""
    decision: Decision | None
    """The rule's decision on that harmonic's constant pattern, if it was open."""


class _Harmonic(NamedTuple):
    wish: Wish
    order: int

    @property
    def frequency(self) -> float:
        return self.order * self.wish.frequency

    def given_bands(self, k: int) -> tuple[int, ...] | None:
        """The bands that the specification gives it in output k, or None if they are open."""
        bands = self.wish.cycle.bands
        return None if bands is None else (*bands[k], *[()] * _HARMONICS)[self.order - 1]

    @property
    def waves(self) -> Array:
        """The frequency and the phase of each."""
        return _pairs(np.array([self.frequency]))[:, : 2 if self.frequency else 1]


class _Estimate(NamedTuple):
    """Of one harmonic. The last two are of its constant pattern."""

    amplitudes: Array
    prior_std: Array
    bands: tuple[int, ...] | None
    """The bands that it has, or None if the times cannot show it."""
    decision: Decision | None = None


def settle_cycles(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Estimate the cycles and the drift, under any warp, and take them out of the data."""
    clock, data = draft.training.encoding.clock, draft.training.data
    if clock is None or not any(cycle.is_present for cycle in specification.cycles):
        return specification
    wishes = [Wish(cycle, clock.duration / cycle.period) for cycle in specification.cycles]
    cycles, found = find_cycles(data, wishes)
    draft.training = draft.training.with_cycles(cycles) if cycles else draft.training
    step, notes = float(np.median(np.diff(np.unique(np.asarray(data.sites.time))))), []
    for k, findings in enumerate(found):
        for (cycle, frequency), finding in zip(wishes, findings):
            notes.append(
                f"{cycle.label}{f' in output {k}' * (len(found) > 1)}: {_note(cycle, finding)}"
            )
            if not finding.is_seen and (cycle.requested or (cycle.bands and any(cycle.bands[k]))):
                warn(
                    f"The model has no {cycle.label}: {_UNSEEN}. Check that period is in the units "
                    "of the times, or in days."
                )
            elif cycle.requested and frequency * step > 1:
                warn(
                    f"period asks for a {cycle.label}, which is shorter than the usual step "
                    f"between the times, {step * clock.duration:.3g}. Check that it is in the "
                    "units of the times, or in days."
                )
    closed = (
        replace(cycle, bands=cycle.bands or tuple(one.bands for one in by_output))
        for cycle, by_output in zip(specification.cycles, zip(*found))
    )
    return replace(specification, cycles=tuple(closed)).noting(*notes)


def _note(cycle: Cycle, finding: Finding) -> str:
    if not finding.is_seen:
        return f"no ({_UNSEEN})"
    found = replace(cycle, bands=(finding.bands,))
    kept = (found.meaning if np.isfinite(cycle.period) else "yes") if found.is_present else "no"
    if finding.decision is None:
        return f"{kept} ({AS_SPECIFIED})"
    return f"{kept} ({AS_REQUESTED if cycle.requested else BY_BIC}); {finding.decision}"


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
        estimates = _in_turn(regression, harmonics, k)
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


def _in_turn(regression: HarmonicRegression, harmonics: list[_Harmonic], k: int) -> list[_Estimate]:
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
            given = harmonic.given_bands(k)
            kept = given if given is not None else harmonic.wish in present
            found = _estimate(regression, harmonic, own, near, amplitudes, kept)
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
    given: tuple[int, ...] | bool,
) -> _Estimate:
    """From the `last` amplitudes of all the waves, of which it has its `own`.

    It is `given` its bands, or else whether it has the constant one whatever the rule says.
    """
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
    kept, decision = np.isin(np.arange(len(gains)), given), None
    if isinstance(given, bool):
        decisions = [accept(gain, 1, regression.n_values) for gain in gains.max(axis=1)]
        kept, decision = np.array([one.kept for one in decisions]), decisions[0]
        kept[0] |= given
    kept[1:] &= harmonic.frequency > 0  # A local drift would not go on.
    signal = ((_RATIOS[gains.argmax(axis=1)] - 1) * kept)[band]
    signal[0] = max(signal[0], wanted)

    others = last * ~np.isin(np.arange(last.shape[1]), own)
    amplitudes[:, seen] = regression.shrunken(columns, others, signal)
    prior_std = np.sqrt(signal[0] * noise[0] / regression.n_values) * seen
    return _Estimate(amplitudes, prior_std, tuple(np.unique(band[signal > 0]).tolist()), decision)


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
    if not own:
        return Finding((), False, None)
    return Finding(tuple(x.bands or () for x in own), own[0].bands is not None, own[0].decision)
