"""The pilot's working data under a link: expectation propagation under Vecchia's model.

The sites, the effects and the covariance depend on each other, so they are improved in turn.
"""

from collections.abc import Sequence

import numpy as np

from ..._distribution.sites import LawOf, Site
from ..._mesh import rows_of
from ..data import Data
from ..propagation import DAMPING
from .output import Output
from .values import PilotValues
from .vecchia import Vecchia
from .whitening import Whitening

_ROUNDS = 5


class PropagatedValues(PilotValues):
    """Leaves each output with working values and their errors. None is warped or winsorised."""

    def __init__(self, data: Data, outputs: Sequence[Output], law: LawOf) -> None:
        """The `law` is the family's with no nugget of its own, since the pilot's is normal."""
        super().__init__(data, outputs)
        self._law = law

    @property
    def is_needed(self) -> bool:
        return True

    def start(self) -> Data:
        for k, one in enumerate(self.outputs):
            one.regress(self._independent(k))
        return self.data()[0]

    def run(self, fit: Vecchia) -> tuple[Data, Vecchia]:
        data, scales = self.data()
        for _ in range(_ROUNDS):
            for k, one in enumerate(self.outputs):
                whitening = Whitening.of(data, k, fit, every=True)
                one.regress(whitening)
                self._renew(k, whitening, scales[k])
            data, scales = self.data()
            fit = fit.on(data)
        for k, one in enumerate(self.outputs):
            if one.basis:
                one.regress(Whitening.of(data, k, fit, every=True))
        return self.data()[0], fit

    def _renew(self, k: int, whitening: Whitening, scale: float) -> None:
        """From cavities that include the nugget, which here is always normal."""
        one, responses = self.outputs[k], self._given.responses
        assert responses is not None
        errors = whitening.errors(one.y - one.offset - (one.effects.fitted if one.effects else 0))
        rows = np.sort(whitening.rows)
        columns, y, noise = whitening.matrix[:, rows], one.y[rows], one.errors[rows] ** 2
        precision = columns.power(2).sum(axis=0)
        mean, variance = y - errors @ columns / precision, scale**2 / precision - noise
        law = self._law(mean, variance.clip(0), responses.exposure[rows, 0], 0.0)
        site = Site(y, noise, 0 * y).towards(law.site(responses.y[rows, k]), DAMPING)
        one.y[rows], one.errors[rows] = site.value, np.sqrt(site.variance)

    def _independent(self, k: int) -> Whitening:
        """Working values differ widely in weight. The field is taken to add a variance of one."""
        rows = np.flatnonzero(self._given.observed[:, k])[:, None]
        weights = (1 + self.outputs[k].errors[rows] ** 2) ** -0.5
        matrix = rows_of(weights, rows, len(self._given.y))
        return Whitening(matrix, rows[:, 0], self._given.sites.design[:, k])
