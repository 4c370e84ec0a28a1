"""Scikit-learn regressors for spatial data, built on Gaussian and type G Matérn SPDE fields."""

from ._distribution import PredictiveDistribution
from ._estimators.classifier import MaternSPDEClassifier
from ._estimators.conditional_matern import ConditionalMaternRegressor
from ._estimators.matern_spde import MaternSPDERegressor
from ._estimators.moving_window import MovingWindowRegressor
from ._estimators.multivariate_matern import MultivariateMaternRegressor
from ._estimators.regression_kriging import RegressionKriging
from ._estimators.seasonal_trend import SeasonalTrendRegressor
from ._estimators.spde_system import SPDESystemRegressor
from ._estimators.type_g import TypeGFieldRegressor
from ._mesh import Mesh
from ._public import _blank
from ._storage import _stored_specification

__version__ = "0.1.0"
__all__ = [
    "ConditionalMaternRegressor",
    "MaternSPDEClassifier",
    "MaternSPDERegressor",
    "Mesh",
    "MovingWindowRegressor",
    "MultivariateMaternRegressor",
    "PredictiveDistribution",
    "RegressionKriging",
    "SPDESystemRegressor",
    "SeasonalTrendRegressor",
    "TypeGFieldRegressor",
]
