"""Finding cycles and a drift by harmonic regression, with no model of the rest.

A wave's amplitude is a map, written in orthogonal patterns that run from a constant to the finest
detail. Least squares estimates a wave as well as any method, whatever the autocorrelation. Only the
estimate's error depends on that, and nearby frequencies show it (Thomson's test, 1982). The rule
then keeps or drops each band of patterns, and those that it keeps are shrunk.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..._description.cycles import Cycles, bumps, waves
from ..._description.rule import Decision, accept
from ..._mesh.earlier import nearest_of
from ..._mesh.nodes import far_apart
from ..._typing import Array
from ..data import Data
from ..outliers import without_wild

_HARMONICS = 6
_FEWEST_TURNS = 1.8
"""In a shorter series a cycle cannot be told from the weather."""
_CENTRES, _VALUES_PER_CENTRE = 400, 20
_BAND = 4
"""Each band of patterns has this many times as many as all before it."""
_NEARBY, _FEWEST_NEARBY = 4, 3
"""The frequencies that show an error, and the fewest of their waves that will do."""
_ALIASED = 0.05
"""A wave that keeps less than this share beside the others cannot be seen at these times."""
_RATIOS = np.geomspace(1, 1e10, 200)
"""Of an amplitude's whole variance to that of its error."""
_PASSES = 3


class Wish(NamedTuple):
    """A cycle, or with no frequency the drift."""

    name: str
    frequency: float
    wanted: bool


def find_cycles(data: Data, wishes: Sequence[Wish]) -> tuple[Cycles | None, list[list[str]]]:
    """Those that the data show, and for each output what the summary says of each wish."""
    points = data.sites.points[data.measured_rows]
    sites = np.unique(points, axis=0)
    centres = sites[far_apart(sites, min(_CENTRES, len(points) // _VALUES_PER_CENTRE + 1))]
    harmonics = [
        _Harmonic(wish, order * wish.frequency, wish.wanted and order == 1)
        for order in range(1, _HARMONICS + 1)
        for wish in wishes
        if wish.frequency >= _FEWEST_TURNS or (order == 1 and (wish.wanted or not wish.frequency))
    ]
    outputs = [_Output(data, k, centres, harmonics) for k in range(data.n_outputs)]
    each = [one.fit() for one in outputs]
    notes = [[_note(wish, harmonics, own) for wish in wishes] for own in each]

    prior_std = np.transpose([np.concatenate([x.prior_std for x in own]) for own in each])
    amplitudes = [np.hstack([x.amplitudes for x in own]) for own in each]
    maps = map(_Output.on_centres, outputs, amplitudes)
    shared, varying = (np.stack(x, axis=-1) for x in zip(*maps))
    if not (kept := shared.any(axis=1) | varying.any(axis=(0, 2))).any():
        return None, notes
    frequencies, phases = np.hstack([one.columns for one in harmonics])[:, kept]
    refitted, means = prior_std > 0, np.transpose([one[0] for one in amplitudes])
    prior = np.array([prior_std[refitted] ** -2, -means[refitted]])
    own = shared[kept], refitted[kept], prior, centres, varying[:, kept]
    return Cycles(frequencies, phases, *own), notes


class _Harmonic(NamedTuple):
    wish: Wish
    frequency: float
    wanted: bool

    @property
    def columns(self) -> Array:
        """The frequency and the phase of each of its waves."""
        return _pairs(np.array([self.frequency]))[:, : 2 if self.frequency else 1]


@dataclass(frozen=True)
class _Estimate:
    """Of one harmonic."""

    amplitudes: Array
    """Shape (patterns, waves)."""
    prior_std: Array
    """Of the constant pattern's."""
    decisions: list[Decision]
    """On each band; none if it could not be judged."""


class _Output:
    """Its values, summed by time and by the nearest centre. Each centre has a level of its own."""

    def __init__(self, data: Data, k: int, centres: Array, harmonics: list[_Harmonic]) -> None:
        own = data[data.observed[:, k]]
        assert own.sites.time is not None
        self._harmonics, self._n_values = harmonics, len(own.y)
        self._times, time = np.unique(own.sites.time, return_inverse=True)
        cell, shape = (
            nearest_of(centres, own.sites.points, 1)[:, 0],
            (len(centres), len(self._times)),
        )
        self._counts = sparse.csr_array((np.ones(len(cell)), (cell, time)), shape)
        self._sizes = np.maximum(self._counts.sum(axis=1), 1e-9)
        self._waves = waves(self._times, *np.hstack([one.columns for one in harmonics]))

        def within(x: Array) -> Array:
            return np.asarray(x - (np.bincount(cell, x, len(centres)) / self._sizes)[cell])

        # A covariate keeps whatever it can explain as well as a cycle could.
        y, design = within(without_wild(own.y[:, k])), own.sites.design[:, k]
        if (varies := np.ptp(design, axis=0) > 1e-9).any():
            columns = np.transpose([within(x) for x in (*design.T[varies], *self._waves[time].T)])
            ridge = len(y) * np.append(np.full(varies.sum(), 1e-9), 0 * self._waves[0] + 1e-4)
            slopes = np.linalg.solve(columns.T @ columns + np.diag(ridge), columns.T @ y)
            y = y - columns[:, : varies.sum()] @ slopes[: varies.sum()]
        self._sums = sparse.csr_array((y, (cell, time)), shape)

        # The patterns are a Matérn field's eigenvectors, with a constant in place of the first,
        # made orthonormal over the rows.
        scales, vectors = np.linalg.eigh(bumps(centres, centres))
        order = -2 - np.arange(np.count_nonzero(self._sizes > 0.5) - 1)
        self._to_bumps, raw = (vectors / scales)[:, order], np.insert(vectors[:, order], 0, 1, 1)
        triangle = np.linalg.qr(np.sqrt(self._sizes / len(y))[:, None] * raw, "r")
        self._triangle = triangle * np.sign(triangle[0][0])
        self._patterns = linalg.solve_triangular(self._triangle, raw.T, "T").T
        self._band = np.ceil(np.log(np.arange(raw.shape[1]) + 1) / np.log(_BAND)).astype(int)

    def fit(self) -> list[_Estimate]:
        """Each harmonic in turn, on what the others leave.

        No cycle is a pure wave. So once any of it is kept, its shared harmonics all come with it.
        """
        ends = np.cumsum([one.columns.shape[1] for one in self._harmonics])
        amplitudes = np.zeros((len(self._band), ends[-1]))
        present = {one.wish for one in self._harmonics if one.wish.wanted}
        for _ in range(_PASSES):
            estimates: list[_Estimate] = []
            for harmonic, own in zip(self._harmonics, np.split(np.arange(ends[-1]), ends)):
                estimates.append(
                    self._estimate(harmonic, amplitudes, own, harmonic.wish in present)
                )
                amplitudes[:, own] = estimates[-1].amplitudes
                present |= {harmonic.wish} if amplitudes[:, own].any() else set()
        return estimates

    def on_centres(self, amplitudes: Array) -> tuple[Array, Array]:
        """As `Cycles.shared` and `varying`."""
        raw = linalg.solve_triangular(self._triangle, amplitudes)
        return raw[0], self._to_bumps @ raw[1:]

    def _estimate(
        self, harmonic: _Harmonic, last: Array, columns: Array, present: bool
    ) -> _Estimate:
        """From the `last` amplitudes of all waves, among which its own are these `columns`."""
        own, nearby = self._waves[:, columns], self._nearby(harmonic)
        amplitudes = np.zeros((len(self._band), own.shape[1]))
        gram = self._gram(own, own)
        seen = gram.sum(axis=0).diagonal() > _ALIASED * self._n_values
        if not seen.any() or nearby.shape[1] < (1 if harmonic.wanted else _FEWEST_NEARBY):
            return _Estimate(amplitudes, amplitudes[0], [])
        (scores, sizes), (errors, norms) = (self._scores(x, last) for x in (own[:, seen], nearby))
        scores += sizes * last[:, columns[seen]]  # Each pattern's, with all others taken out.
        noise = np.maximum(np.mean(errors**2 / norms, axis=1), 1e-20)

        # In units of its error, each pattern's scores follow Student's t times sqrt(ratio).
        count, freedom = seen.sum(), nearby.shape[1]
        squares = (scores**2 / sizes).sum(axis=1) / (noise * freedom)
        logs = count * np.log(_RATIOS) + (count + freedom) * np.log1p(squares[:, None] / _RATIOS)
        gains = np.array(
            [(logs[:, :1] - logs)[self._band == x].sum(0) / 2 for x in set(self._band)]
        )
        gains = gains if harmonic.frequency else gains[:1]  # A local drift would not go on.
        decisions = [accept(gain, 1, self._n_values) for gain in gains.max(axis=1)]
        signal = (_RATIOS[gains.argmax(axis=1)] - 1) * [one.kept for one in decisions]
        signal[0] = max(_RATIOS[gains[0].argmax()] - 1, harmonic.wanted) if present else signal[0]
        signal = np.pad(signal, (0, len(self._band)))[self._band]

        kept, gram = np.flatnonzero(signal), gram[:, seen][:, :, seen]
        patterns, sizes = self._patterns[:, kept], sizes[kept]
        weighed = (gram[:, None] * patterns[..., None, None]).reshape(len(gram), -1)
        normal = (patterns.T @ weighed).reshape(len(kept), len(kept), count, count).swapaxes(1, 2)
        normal = normal.reshape(sizes.size, sizes.size) + np.diag(
            (sizes / signal[kept, None]).ravel()
        )
        others = last * ~np.isin(np.arange(last.shape[1]), columns)
        solved = np.linalg.solve(normal, self._scores(own[:, seen], others)[0][kept].ravel())
        amplitudes[np.ix_(kept, seen)] = solved.reshape(sizes.shape)
        prior_std = np.sqrt(signal[0] * noise[0] / self._n_values) * seen
        return _Estimate(amplitudes, prior_std, decisions)

    def _scores(self, columns: Array, amplitudes: Array) -> tuple[Array, Array]:
        """Each pattern times each column: its product with what is left of y, and with itself."""
        gram, at_centres = self._gram(columns, self._waves), self._patterns @ amplitudes
        left = self._sums @ columns - np.einsum("cij,cj->ci", gram, at_centres)
        squares = self._gram(columns, columns).diagonal(0, 1, 2)
        return self._patterns.T @ left, np.maximum(self._patterns.T**2 @ squares, 1e-9)

    def _gram(self, first: Array, second: Array) -> Array:
        """At each centre, the sums of products of two sets of columns about their means there."""
        products = np.stack([self._counts @ (x[:, None] * second) for x in first.T], axis=1)
        sums = self._counts @ first, self._counts @ second / self._sizes[:, None]
        return np.asarray(products - sums[0][:, :, None] * sums[1][:, None, :])

    def _nearby(self, harmonic: _Harmonic) -> Array:
        """Waves a few whole turns from it, less whatever they have of those that are tested."""
        tested = np.array([0.0, *(one.frequency for one in self._harmonics)])
        turns = np.repeat(np.arange(1, _NEARBY * _HARMONICS), 2)
        frequencies = harmonic.frequency + turns * (-1) ** np.arange(len(turns))
        apart = (frequencies > 0) & (np.abs(frequencies[:, None] - tested).min(axis=1) > 0.5)
        weights = self._counts.sum(axis=0) / self._n_values
        # Where times are few, the higher harmonics would leave no room.
        lower = self._waves[:, : max(len(self._times) // 2 - 1, 0)]
        known = [np.ones(len(weights)), *waves(self._times, *harmonic.columns).T, *lower.T]
        basis = _extended(np.zeros((len(weights), 0)), known, weights)
        nearby = waves(self._times, *_pairs(frequencies[apart][:_NEARBY])).T
        return _extended(basis, list(nearby), weights)[:, basis.shape[1] :]


def _pairs(frequencies: Array) -> Array:
    """A cosine and a sine of each, as their frequencies and phases."""
    return np.array([np.repeat(frequencies, 2), np.tile([0, np.pi / 2], len(frequencies))])


def _extended(basis: Array, columns: list[Array], weights: Array) -> Array:
    """An orthonormal basis, with those columns added that are not aliased (Gram-Schmidt)."""
    for column in columns:
        rest = column - basis @ (weights * column @ basis)
        if (square := weights @ rest**2) > _ALIASED:
            basis = np.column_stack([basis, rest / np.sqrt(square)])
    return basis


def _note(wish: Wish, harmonics: list[_Harmonic], estimates: list[_Estimate]) -> str:
    own = [x for harmonic, x in zip(harmonics, estimates) if harmonic.wish == wish]
    if not (own and own[0].decisions):
        return "no (the times are too few, or too close together, to show it)"
    found, count = "no", sum(bool(x.amplitudes.any()) for x in own)
    if count:
        varies = any(x.amplitudes[1:].any() for x in own)
        shape = "varying across the map" if varies else "the same everywhere"
        found = f"{count} harmonic(s), {shape}" if wish.frequency else "yes"
    return f"{found} ({'as requested' if wish.wanted else 'chosen by BIC'}); {own[0].decisions[0]}"
