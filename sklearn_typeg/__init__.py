"""Scikit-learn regressors for spatial data, built on Gaussian and type G Matérn SPDE fields."""

from ._distribution import PredictiveDistribution
from ._estimators.conditional_matern import ConditionalMaternRegressor
from ._estimators.matern_spde import MaternSPDERegressor
from ._estimators.moving_window import MovingWindowRegressor
from ._estimators.multivariate_matern import MultivariateMaternRegressor
from ._estimators.seasonal_trend import SeasonalTrendRegressor
from ._estimators.spde_system import SPDESystemRegressor
from ._estimators.type_g import TypeGFieldRegressor
from ._mesh import Mesh

__version__ = "0.1.0"
__all__ = [
    "ConditionalMaternRegressor",
    "MaternSPDERegressor",
    "Mesh",
    "MovingWindowRegressor",
    "MultivariateMaternRegressor",
    "PredictiveDistribution",
    "SPDESystemRegressor",
    "SeasonalTrendRegressor",
    "TypeGFieldRegressor",
]

# Pickles name a class by its module. Naming the public one lets the private ones move.
for _name in __all__:
    globals()[_name].__module__ = __name__
