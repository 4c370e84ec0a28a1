"""Finding cycles and a drift in time by harmonic regression, with no model of the field.

A wave's amplitude may vary across the map, and is written in orthonormal spatial patterns, from a
constant to the finest detail. The centres are well-spread sites. Values are summed by time and by
their nearest centre, and each centre has a level of its own, which drops out.

Least squares estimates a wave as well as any method, whatever the autocorrelation. Only the
estimate's error depends on the autocorrelation, and nearby frequencies show that error (Thomson's
test, 1982). The BIC rule keeps or drops each band of patterns in a wave's amplitude, and the bands
that it keeps are shrunk.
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
from ..._model.choice import AS_REQUESTED, AS_SPECIFIED, BY_BIC, Decision, accept, grounds
from ..._specification import Specification
from ..._terms.cycles import Cycle, Cycles, bumps, waves
from ..._terms.matern import Matern
from ..._typing import Array
from ..._warnings import warn
from ..draft import Draft

_ALIASED = 0.05
"""The least share of its variance that a wave must keep, once the centres' levels and the
covariates, or other waves, are taken out, to be estimable at the data's times."""
_COVARIATES_FIRST = 1e-9, 1e-4
"""The ridge penalties per value on the covariates and on the waves. The first is far smaller, so
that a covariate keeps whatever it can explain as well as a wave could."""
_HARMONICS = 6
"""The most harmonics of one cycle."""
_FEWEST_TURNS = 1.8
"""The fewest periods that a series must span for a cycle to be tested, or to have harmonics."""
_CENTRES = 400
"""The most centres, which are the sites at which the waves' amplitudes are estimated."""
_VALUES_PER_CENTRE = 20
"""About the fewest rows of data for each centre."""
_BAND = 4
"""The growth of the bands of spatial patterns: they end at patterns 1, 4, 16, and so on."""
_NEARBY = (4, 12)
"""The least and the most nearby frequencies from which a wave's error is estimated. Within these
limits there is one for each period that the series spans, so that they stay near the wave's."""
_FEWEST_NEARBY = 3
"""The fewest waves at nearby frequencies that suffice to estimate a wave's error."""
_RATIOS = np.geomspace(1, 1e10, 200)
"""The grid of ratios of an estimated amplitude's whole variance to the variance of its error."""
_PASSES = 3
"""The passes over all harmonics. At irregular times, a strong wave passes for noise at other
frequencies until it is taken out."""
_UNSEEN = "the times are too few, or too far apart, to show it"


class HarmonicRegression:
    """The regression of output k on waves in time whose amplitudes vary across the map.

    Amplitudes have a row for each spatial pattern, and a column for each wave. An argument named
    `columns` holds functions of time, with a row for each distinct time.
    """

    def __init__(
        self, data: Data, k: int, centres: Array, frequencies: Array, phases: Array
    ) -> None:
        observed = data[data.observed[:, k]]
        assert observed.sites.time is not None
        self.n_values = len(observed.y)
        self.times, time = np.unique(observed.sites.time, return_inverse=True)
        self.waves = waves(self.times, frequencies, phases)
        cell = nearest_of(centres, observed.sites.points, 1)[:, 0]
        shape = len(centres), len(self.times)
        self._counts = sparse.csr_array((np.ones(len(cell)), (cell, time)), shape)
        self._sizes = np.maximum(self._counts.sum(axis=1), 1e-9)

        def within(x: Array) -> Array:
            return np.asarray(x - (np.bincount(cell, x, len(centres)) / self._sizes)[cell])

        y, design = within(without_wild(observed.y[:, k])), observed.sites.design[:, k]
        if count := (varies := np.ptp(design, axis=0) > 1e-9).sum():
            columns = np.transpose([within(x) for x in (*design.T[varies], *self.waves[time].T)])
            ridge = len(y) * np.repeat(_COVARIATES_FIRST, [count, len(phases)])
            slopes = np.linalg.solve(columns.T @ columns + np.diag(ridge), columns.T @ y)
            y = y - columns[:, :count] @ slopes[:count]
        flat = design[:, varies & data.is_flat]
        columns = np.transpose([within(x) for x in (*flat.T, *self.waves[time].T)])
        flat, columns = np.split(columns, [flat.shape[1]], axis=1)
        left = columns - flat @ np.linalg.lstsq(flat, columns, rcond=None)[0]
        self.is_seen = np.asarray(np.mean(left**2, axis=0) > _ALIASED)
        """Whether the centres' levels and the unshrunken effects leave enough of each wave."""
        self._sums = sparse.csr_array((y, (cell, time)), shape)

        # A Matérn field's eigenvectors, with a constant in place of the first.
        scales, vectors = np.linalg.eigh(bumps(centres, centres))
        order = -2 - np.arange(np.count_nonzero(self._sizes > 0.5) - 1)
        self._to_bumps, raw = (vectors / scales)[:, order], np.insert(vectors[:, order], 0, 1, 1)
        triangle = np.linalg.qr(np.sqrt(self._sizes / len(y))[:, None] * raw, "r")
        self._triangle = triangle * np.sign(triangle[0][0])
        self._patterns = linalg.solve_triangular(self._triangle, raw.T, "T").T
        self.n_patterns = raw.shape[1]

    def scores(self, columns: Array, amplitudes: Array) -> tuple[Array, Array]:
        """The score and the sum of squares of each regressor, which is a pattern times a column.

        The score is the regressor's inner product with the residuals, under the waves' present
        `amplitudes`. Both results have shape (patterns, columns).
        """
        gram, at_centres = self._gram(columns, self.waves), self._patterns @ amplitudes
        left = self._sums @ columns - np.einsum("cij,cj->ci", gram, at_centres)
        squares = self._gram(columns, columns).diagonal(0, 1, 2)
        return self._patterns.T @ left, np.maximum(self._patterns.T**2 @ squares, 1e-9)

    def shrunken(self, columns: Array, others: Array, signal: Array) -> Array:
        """The ridge estimates of the columns' amplitudes, given the amplitudes of the `others`.

        `signal` is each pattern's prior variance over its error variance. Zero leaves a pattern
        out.
        """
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
        """The `columns` made orthonormal to a constant, to the `known` columns and to each other.

        Columns that are aliased with earlier ones are dropped.
        """
        weights, basis = self._counts.sum(axis=0) / self.n_values, np.ones((len(self.times), 1))
        for group in (known, columns):
            start = basis.shape[1]
            for column in group.T:
                rest = column - basis @ (weights * column @ basis)
                if (square := weights @ rest**2) > _ALIASED:
                    basis = np.column_stack([basis, rest / np.sqrt(square)])
        return basis[:, start:]

    def on_centres(self, amplitudes: Array) -> tuple[Array, Array]:
        """Convert amplitudes by pattern to those of `Cycles.shared` and `Cycles.varying`."""
        raw = linalg.solve_triangular(self._triangle, amplitudes)
        return raw[0], self._to_bumps @ raw[1:]

    def _gram(self, first: Array, second: Array) -> Array:
        """The sums of products of two sets of columns at each centre, about their means there."""
        products = np.stack([self._counts @ (x[:, None] * second) for x in first.T], axis=1)
        sums = self._counts @ first, self._counts @ second / self._sizes[:, None]
        return np.asarray(products - sums[0][:, :, None] * sums[1][:, None, :])


class Wish(NamedTuple):
    """A cycle, or the drift, that the search is to look for."""

    cycle: Cycle
    frequency: float
    """The number of periods in the series' duration, which is zero for the drift."""
    tests_all: bool = False
    """The specification's `tests_every_term`."""

    @property
    def wanted(self) -> bool:
        """Whether the first harmonic is kept without a test.

        A drift, or a cycle of too few turns, cannot be told from the weather. It is kept and
        shrunk, so that forecasts allow for it.
        """
        return self.cycle.requested or (self.frequency < _FEWEST_TURNS and not self.tests_all)


class Finding(NamedTuple):
    """What one output's data show of one cycle, or of the drift."""

    bands: tuple[tuple[int, ...], ...]
    """The bands of patterns that each harmonic has."""
    is_seen: bool
    """Whether the data's times allow the first harmonic to be estimated."""
    decision: Decision | None
    """The BIC rule's decision on the first harmonic's constant pattern, if the choice was open."""


class _Harmonic(NamedTuple):
    """A harmonic of a cycle, at `order` times the cycle's frequency."""

    wish: Wish
    order: int

    @property
    def frequency(self) -> float:
        return self.order * self.wish.frequency

    def given_bands(self, k: int) -> tuple[int, ...] | None:
        """The harmonic's bands in output k as the specification gives them, or None if open."""
        bands = self.wish.cycle.bands
        return None if bands is None else (*bands[k], *[()] * _HARMONICS)[self.order - 1]

    @property
    def waves(self) -> Array:
        """The frequencies and phases of the harmonic's cosine and sine, or of the drift's line."""
        return _pairs(np.array([self.frequency]))[:, : 2 if self.frequency else 1]


class _Estimate(NamedTuple):
    """The estimate of one harmonic in one output."""

    amplitudes: Array
    prior_std: Array
    """The prior standard deviation of each wave's amplitude in the constant pattern."""
    bands: tuple[int, ...] | None
    """The bands of patterns that the harmonic has, or None if the times cannot show it."""
    decision: Decision | None = None
    """The BIC rule's decision on the constant pattern, if the choice was open."""


def settle_cycles(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Estimate the cycles and the drift, under any warp, and take them out of the data."""
    clock, data = draft.training.encoding.clock, draft.training.data
    if clock is None or not any(cycle.is_present for cycle in specification.cycles):
        return specification
    wishes = [
        Wish(cycle, clock.duration / cycle.period, specification.tests_every_term)
        for cycle in specification.cycles
    ]
    cycles, found = find_cycles(data, wishes)
    draft.training = draft.training.with_cycles(cycles) if cycles else draft.training
    step, notes = float(np.median(np.diff(np.unique(np.asarray(data.sites.time))))), []
    for k, findings in enumerate(found):
        for wish, finding in zip(wishes, findings):
            cycle, frequency, _ = wish
            notes.append(_note(wish, finding, draft.training.targets.for_output(k)))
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
        replace(cycle, bands=cycle.bands or tuple(finding.bands for finding in by_output))
        for cycle, by_output in zip(specification.cycles, zip(*found))
    )
    return specification.with_terms(Cycle, closed).noting(*notes)


def _note(wish: Wish, finding: Finding, for_output: str) -> str:
    """The summary's sentence on whether one output has a cycle or a drift, and why."""
    cycle, found = wish.cycle, replace(wish.cycle, bands=(finding.bands,))
    is_cycle, decision = bool(np.isfinite(cycle.period)), finding.decision
    subject = f"A {cycle.label} (period)" if is_cycle else "A linear drift in time"
    if not finding.is_seen:
        return f"{subject} was left out{for_output}: {_UNSEEN}."
    if wish.wanted and not cycle.requested and found.is_present:
        return (
            f"{subject} was included{for_output} without a test, and shrunk as far as "
            "the data ask: over this period it cannot be told from random variation."
        )
    shape = f", with {found.meaning}" * is_cycle
    outcome = f"included{for_output}{shape}" if found.is_present else f"left out{for_output}"
    if decision is None:
        return f"{subject} was {outcome}{grounds(AS_SPECIFIED)}."
    evidence = decision.about("the map-wide part of its first harmonic" if is_cycle else "it")
    if found.is_present and not (decision.kept or cycle.requested):
        evidence += ", but another part of it passes that test"
    return (
        f"{subject} was {outcome}{grounds(AS_REQUESTED if cycle.requested else BY_BIC, evidence)}."
    )


def find_cycles(data: Data, wishes: Sequence[Wish]) -> tuple[Cycles | None, list[list[Finding]]]:
    """The cycles that the data show, or None; and the findings by output and by wish."""
    points = data.sites.points[data.measured_rows]
    sites = np.unique(points, axis=0)
    centres = sites[far_apart(sites, min(_CENTRES, len(points) // _VALUES_PER_CENTRE + 1))]
    harmonics = [
        _Harmonic(wish, order)
        for order in range(1, _HARMONICS + 1)
        for wish in wishes
        if wish.frequency >= _FEWEST_TURNS or order == 1
    ]
    frequencies, phases = np.hstack([harmonic.waves for harmonic in harmonics])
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
    kept_waves = frequencies[kept], phases[kept], shared[kept], refitted[kept]
    return Cycles(*kept_waves, prior, centres, varying[:, kept]), findings


def _in_turn(regression: HarmonicRegression, harmonics: list[_Harmonic], k: int) -> list[_Estimate]:
    """Estimate each harmonic of output k in turn, on the residuals of the others.

    No cycle is a pure wave. So once any part of a cycle is kept, all its harmonics come with it in
    the constant pattern.
    """
    ends = np.cumsum([harmonic.waves.shape[1] for harmonic in harmonics])
    amplitudes = np.zeros((regression.n_patterns, ends[-1]))
    present = {harmonic.wish for harmonic in harmonics if harmonic.wish.wanted}
    nearby = [_nearby(regression, harmonic, harmonics) for harmonic in harmonics]
    for _ in range(_PASSES):
        estimates = []
        for harmonic, wave_indices, near in zip(
            harmonics, np.split(np.arange(ends[-1]), ends), nearby
        ):
            given = harmonic.given_bands(k)
            kept = given if given is not None else harmonic.wish in present
            found = _estimate(regression, harmonic, wave_indices, near, amplitudes, kept)
            amplitudes[:, wave_indices] = found.amplitudes
            present |= {harmonic.wish} if found.amplitudes.any() else set()
            estimates.append(found)
    return estimates


def _estimate(
    regression: HarmonicRegression,
    harmonic: _Harmonic,
    wave_indices: Array,
    nearby: Array,
    last: Array,
    given: tuple[int, ...] | bool,
) -> _Estimate:
    """Estimate one harmonic, and choose its bands of patterns if they are open.

    `last` holds the latest amplitudes of all waves, of which the harmonic's are at `wave_indices`.
    `nearby` holds the waves that show its error. `given` is its bands, or else whether it keeps the
    constant pattern whatever the BIC rule says.
    """
    seen, amplitudes = regression.is_seen[wave_indices], 0 * last[:, wave_indices]
    wanted = harmonic.wish.wanted and harmonic.order == 1 and given != ()
    if not seen.any() or nearby.shape[1] < (1 if wanted else _FEWEST_NEARBY):
        return _Estimate(amplitudes, amplitudes[0], None)
    columns = regression.waves[:, wave_indices[seen]]
    (scores, sizes), (errors, norms) = (regression.scores(x, last) for x in (columns, nearby))
    scores += sizes * last[:, wave_indices[seen]]  # Add back each pattern's own fit.
    noise = np.maximum(np.mean(errors**2 / norms, axis=1), 1e-20)

    band = np.ceil(np.log(np.arange(len(noise)) + 1) / np.log(_BAND)).astype(int)
    gains = _gains(scores / np.sqrt(sizes * noise[:, None]), nearby.shape[1], band)
    kept, decision = np.isin(np.arange(len(gains)), given), None
    if isinstance(given, bool):
        decisions = [accept(gain, 1, regression.n_values) for gain in gains.max(axis=1)]
        kept, decision = np.array([judged.kept for judged in decisions]), decisions[0]
        kept[0] |= given
    # A local drift is unlikely to continue.
    kept[1:] &= harmonic.wish.cycle.requested or harmonic.wish.frequency >= _FEWEST_TURNS
    signal = ((_RATIOS[gains.argmax(axis=1)] - 1) * kept)[band]
    signal[0] = max(signal[0], wanted)

    others = last * ~np.isin(np.arange(last.shape[1]), wave_indices)
    amplitudes[:, seen] = regression.shrunken(columns, others, signal)
    prior_std = np.sqrt(signal[0] * noise[0] / regression.n_values) * seen
    return _Estimate(amplitudes, prior_std, tuple(np.unique(band[signal > 0]).tolist()), decision)


def _gains(scores: Array, freedom: int, band: Array) -> Array:
    """The gain in log-likelihood of each band at each of the `_RATIOS`, against a ratio of one.

    The standardised `scores` are taken to be Student's t, with `freedom` degrees of freedom, times
    the square root of the ratio.
    """
    count, squares = scores.shape[1], (scores**2).sum(axis=1, keepdims=True) / freedom
    deviances = count * np.log(_RATIOS) + (count + freedom) * np.log1p(squares / _RATIOS)
    return np.eye(band[-1] + 1)[:, band] @ (deviances[:, :1] - deviances) / 2


def _nearby(
    regression: HarmonicRegression, harmonic: _Harmonic, harmonics: list[_Harmonic]
) -> Array:
    """Waves a few whole turns from a harmonic's frequency, which show the error of its estimate.

    They are made orthogonal to the waves that are being tested.
    """
    times, tested = regression.times, np.array([0.0, *(other.frequency for other in harmonics)])
    count = int(np.clip(harmonic.frequency, *_NEARBY))
    turns = np.repeat(np.arange(1, count * _HARMONICS), 2)
    frequencies = harmonic.frequency + turns * (-1) ** np.arange(len(turns))
    apart = (frequencies > 0) & (np.abs(frequencies[:, None] - tested).min(axis=1) > 0.5)
    # Where times are few, the higher harmonics would leave no room.
    known = np.hstack([waves(times, *harmonic.waves), regression.waves[:, : len(times) // 2 - 1]])
    return regression.beside(known, waves(times, *_pairs(frequencies[apart][:count])))


def _pairs(frequencies: Array) -> Array:
    """The frequencies and phases of a cosine and a sine at each of m frequencies; shape (2, 2m)."""
    return np.array([np.repeat(frequencies, 2), np.tile([0, np.pi / 2], len(frequencies))])


def _finding(wish: Wish, harmonics: list[_Harmonic], estimates: list[_Estimate]) -> Finding:
    """Gather the estimates of one cycle's harmonics into its finding."""
    of_cycle = [x for harmonic, x in zip(harmonics, estimates) if harmonic.wish == wish]
    if not of_cycle:
        return Finding((), False, None)
    return Finding(
        tuple(x.bands or () for x in of_cycle), of_cycle[0].bands is not None, of_cycle[0].decision
    )
