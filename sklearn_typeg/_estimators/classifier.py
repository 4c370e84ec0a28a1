"""The Matérn-SPDE classifier."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score

from .._data.classes import read_classes, read_labels
from .._data.labels import canonical
from .._data.roles import Rows
from .._data.targets import Targets, read_targets
from .._distribution import PredictiveDistribution
from .._fitted.interface import single_field
from .._fitted.summary import Summary, summarise
from .._fitted.terms import TermPrediction
from .._mesh import Mesh
from .._specification import AnySpecification, SpecificationByOutput
from .._terms import paired_parameters
from .._typing import Array
from .arguments import Arguments
from .docstrings import shared_docstring
from .matern_family import MaternEstimator
from .spatial import forecast_at, terms_at


@shared_docstring
class MaternSPDEClassifier(ClassifierMixin, MaternEstimator):
    """Presence or classes, from a logistic regression with a Gaussian Matérn field on a mesh.

    It is fitted by expectation propagation, and its probabilities allow for the uncertainty of the
    field and of the coefficients. With more than two classes, each is fitted against the rest.

    Parameters
    ----------
    %(data)s
    %(setting)s
    %(effects)s
    %(mesh)s
    %(matern)s
    fixed : dict, optional
        Parameters to hold, by attribute name without the underscore, such as ``{"range": 40}``.
        With more than two classes, each is one number or one for each class.
    %(specification)s
    %(solver)s
    %(newton)s
    %(run)s
    %(no_randomness)s

    Attributes
    ----------
    %(specification_attribute)s
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    intercept_, coef_, sigma_ : float or ndarray
        The trend's constant and slopes, and the field's standard deviation, on the scale of the
        logit. With two classes they describe the second class. With more, they and the field's
        other attributes have a first axis of classes.
    range_, kappa_, nu_, anisotropy_ratio_, anisotropy_angle_, long_sigma_, time_range_
        As in `MaternSPDERegressor`. The classifier also has that estimator's other attributes of
        the field.
    log_likelihood_, aic_ : float
        Expectation propagation's log-likelihood of the labels, summed over any classes that were
        fitted against the rest, and Akaike's information criterion.
    n_iter_ : int
        The iterations of the longest maximisation.
    converged_ : bool
        Whether every maximisation stopped before `max_iter`, and expectation propagation converged.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        The names of the columns of X, if X was a DataFrame.

    Examples
    --------
    >>> from sklearn_typeg.datasets import load_meuse
    >>> X, metals = load_meuse(return_X_y=True)
    >>> model = MaternSPDEClassifier().fit(X, metals[:, 3] > 500)
    >>> model.predict_proba(X[:5]).shape
    (5, 2)
    """

    _traits: ClassVar[Mapping[str, Any]] = {"family": "binomial", "shrinks": True}

    def __init__(
        self,
        *,
        coords: Any = None,
        replicate: int | str | None = None,
        time: int | str | None = None,
        period: Any = None,
        domain: Any = None,
        geometry: str = "euclidean",
        fit_intercept: bool = True,
        effects: Any = None,
        mesh: str | int | Mesh = "auto",
        nu: Any = None,
        long_range: bool | str = "auto",
        anisotropy: bool | str = "auto",
        fixed: Mapping[str, Any] | None = None,
        specification: Any = None,
        solver: str = "auto",
        max_iter: int = 100,
        tol: float = 1e-3,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.coords = coords
        self.replicate = replicate
        self.time = time
        self.period = period
        self.domain = domain
        self.geometry = geometry
        self.fit_intercept = fit_intercept
        self.effects = effects
        self.mesh = mesh
        self.nu = nu
        self.long_range = long_range
        self.anisotropy = anisotropy
        self.fixed = fixed
        self.specification = specification
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Estimate the parameters, and condition the field on the labels.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Coordinates, any times or replicate labels, and any covariates. The points of a
            GeoDataFrame are its coordinates, and a row with a polygon is about the average over it.
        y : array-like of shape (n_samples,)
            Labels of any one type. There may be at most 100 classes, and with over 20 rows, at most
            one class for every two rows. Labels that differ only in stray spaces or in their
            Unicode form are the same.

        Returns
        -------
        self
        """

        def presences(n_rows: int) -> Targets:
            """The 0/1 indicator of the second of two classes, or with more, of each class."""
            self.classes_, codes = read_classes(y, n_rows)
            count = len(self.classes_)
            return read_targets(
                1.0 * (codes == 1 if count == 2 else codes[:, None] == range(count)), None, n_rows
            )

        self._fit(X, presences)
        meaningless = (*(f"{name}_" for name in paired_parameters()), "correlation_", "nugget_")
        for name in [name for name in vars(self) if name.startswith(meaningless)]:
            delattr(self, name)
        return self

    def _specification(self, arguments: Arguments, rows: Rows, y: Targets) -> AnySpecification:
        classes, given = tuple(map(str, self.classes_)) * (y.n_outputs > 1), arguments.given
        if given and (
            getattr(given, "classes", ()) != classes or not given.joint[0].family.has_trials
        ):
            raise ValueError(
                f"The specification is not that of a classifier of {self.classes_.tolist()}. Give "
                "the same classes, or leave specification unset."
            )
        specification = super()._specification(arguments, rows, y)
        if isinstance(specification, SpecificationByOutput) or not classes:
            return specification
        each = tuple(map(specification.of_output, range(len(classes))))
        return SpecificationByOutput(each, classes=classes, scales_logits=None)

    def predict(self, X: ArrayLike) -> Array:
        """The likeliest class of each row.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: ArrayLike) -> Array:
        """The probability of each class, averaged over the posterior of the field and the trend.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of `classes_`. No probability is exactly zero or one.
        """
        mean = self._probabilities(X).mean()
        mean = np.column_stack([1 - mean, mean]) if mean.ndim == 1 else mean
        mean = np.maximum(mean, 2 * np.finfo(float).eps)
        return mean / mean.sum(axis=1, keepdims=True)

    def predict_log_proba(self, X: ArrayLike) -> Array:
        """The logarithm of `predict_proba`."""
        return np.log(self.predict_proba(X))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy: the share of rows whose likeliest class is their label in `y`.

        Labels are matched as in `fit`, whatever their type, spaces or Unicode form.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        codes = read_labels(y, len(likeliest))[1].codes(list(map(canonical, self.classes_)))
        return float(accuracy_score(codes, likeliest, sample_weight=sample_weight))

    def predict_terms(self, X: ArrayLike) -> dict[str | int, TermPrediction]:
        """The effect of each covariate, and the field, as in `MaternSPDERegressor.predict_terms`.

        With two classes, the terms add up to the logit of the second. With more, they add up to the
        logit of each class against the rest.
        """
        return terms_at(self, X)

    def summary(self, *, standard_errors: bool = True) -> Summary:
        """The model's equation, coefficients, tests, parameters and automatic choices.

        The coefficients are on the logit scale. See `MaternSPDERegressor.summary`.
        """
        return summarise(single_field(self), type(self).__name__, standard_errors)

    def _probabilities(self, X: ArrayLike) -> PredictiveDistribution:
        """The posterior of each class's probability at X; with two classes, the second's alone."""
        with forecast_at(self, X) as forecast:
            return forecast.distribution(False)
