"""The one way in which tests reach a fit in progress."""

from dataclasses import replace

from sklearn_typeg._data.roles import Rows
from sklearn_typeg._data.targets import read_targets
from sklearn_typeg._estimators.request import requested_matern
from sklearn_typeg._fitting.draft import Draft
from sklearn_typeg._fitting.steps import FROM_Y, PILOT
from sklearn_typeg._warnings import collecting


def piloted(estimator, X, y, heavy_tailed=False):
    """The draft of an estimator's fit once it has been through the pilot, without any warning."""
    arguments = estimator._arguments()
    rows, y = Rows.of(X, arguments.columns), read_targets(y, None, len(y))
    specification = requested_matern(arguments, rows, y)
    nugget = replace(specification.family.nugget, heavy_tailed=heavy_tailed)
    specification = replace(specification, family=replace(specification.family, nugget=nugget))
    with collecting():
        return Draft.of(specification, rows, y, arguments.settings).through([*FROM_Y, *PILOT])
