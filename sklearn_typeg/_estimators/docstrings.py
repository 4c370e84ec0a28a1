"""Paragraphs that several estimators' docstrings share, so that each is written once."""

from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_PARAGRAPHS = {
    "data": """coords : list of int or str, optional
        The coordinate columns of X. By default they are the columns named like longitude and
        latitude, or x and y, and otherwise the first two, or the only one. There may be up to
        three, or in `MultivariateMaternRegressor` any number. Every column without a role is a
        covariate. In a GeoDataFrame the geometry gives the coordinates.
    replicate : int or str, optional
        A column of labels for independent realisations that share the parameters.
    geometry : {"euclidean", "lonlat"}, default="euclidean"
        With "lonlat", coordinates are degrees and distances are kilometres. Longitude comes first,
        unless the columns' names say otherwise. A GeoDataFrame with a geographic CRS is always read
        as "lonlat".
    fit_intercept : bool, default=True
        Whether to estimate a constant mean for each output.""",
    "setting": """time : int or str, optional
        A column of numbers or dates, which may be uneven and differ between sites. The field is
        then spatio-temporal: Matérn in space and autoregressive in time. The fit may add a spatial
        field that is the same at all times, a random intercept and an autoregression for each site,
        and an autoregression that all sites share. It also allows for a linear drift, which is
        shrunk unless it is clear, and which widens far forecasts.
    period : None, False, float or list of float, default=None
        With `time`: the lengths of cycles, in that column's units, or in days for dates. Their
        shape may vary across the map. For dates, None tries the year and the day. False gives no
        cycles.
    domain : polygon, several polygons, or list of rings, optional
        The region where the field exists, such as a lake. Correlation then goes round the land, and
        not across it. The domain may be anything with ``__geo_interface__``, in the coordinates of
        X, or a GeoDataFrame in any CRS if X is one. A ring has shape (n_corners, 2), and a ring
        within another is a hole. A domain needs two coordinates and the ``geo`` extra.""",
    "family": """family : str, optional
        The distribution of y given the field. "normal" is for measurements. "poisson",
        "negative_binomial", "binomial" and "count" are for counts, "tweedie" and "delta" for
        amounts that may be zero, and "beta" for shares from 0 to 1. All but "normal" and "count"
        have a log or logit link and a Gaussian field, even in `TypeGFieldRegressor`. "count"
        compares a negative binomial with the estimator's warped normal model, rounded to whole
        numbers, by their leave-one-out likelihoods. The default is "normal", except for amounts
        with a pile of zeros and a `time`, for which "tweedie" is compared with "delta".
    exposure : int or str, optional
        The column of X with the effort behind each count or amount, such as an area or a duration,
        or with a binomial's number of trials. By default it is one.""",
    "family_attributes": """family_ : str
        The family that was fitted, which for "count" is "negative_binomial" or "rounded"; an array
        if outputs differ. Under a log or logit link, the trend and all standard deviations are on
        the scale of the link. The nugget is then the overdispersion: a negative binomial of mean m
        has the variance ``m + (nugget_std_ * m) ** 2``.
    power_, dispersion_ : float or ndarray
        Only under "tweedie". An amount of mean m has the variance ``dispersion_ * m ** power_``.
    presence_ : Bunch
        Only under "delta", if y has zeros. The estimates of the model of presence, such as
        ``presence_.coef``; a list for several outputs. The other attributes describe the amounts.
    lower_cut_, upper_cut_ : float or ndarray
        Only under "beta". The predictor at which half of the shares are zero, and that at which
        half are one; NaN if no share lies at that end.""",
    "effects": """effects : None, "auto", "linear" or dict
        How the covariates act. "auto" adds curves and interactions to the slopes where the data ask
        for them, and shrinks the slopes if there are fewer than ten rows for each. A dict gives
        some columns one of "auto", "linear", "smooth", "category", "fixed" or "varying". The levels
        of a "category" are shrunk towards their mean, and those of a "fixed" one, up to 500, are
        not. "varying" is a slope that varies across the map. Text and categorical columns are
        categories, and any covariate may have gaps. The dict may name the time, which under a
        family of amounts is "fixed" by default. The default is "auto" in a type G model or
        classifier with an intercept, and otherwise "linear".""",
    "time_attributes": """time_range_ : float
        With `time`: the lag at which the correlation has fallen to exp(-2), or 0.14, in that
        column's units, or in days. `sigma_` and `range_` then describe the spatio-temporal field.
    polygon_std_ : float or ndarray of shape (n_outputs,)
        If X had polygons: the standard deviation of their own effects, or zero without those.
    lasting_sigma_, site_std_ : float or ndarray of shape (n_outputs,)
        With `time`: the standard deviations of the spatial field, which is the same at all times
        ("lasting field" in the summary), and of the sites' random intercepts. Each is zero if the
        model lacks that term.
    lasting_kappa_, lasting_rho_ : float or ndarray
        The spatial field's inverse scale and its dependence between outputs; NaN and zero if the
        model has no such field.
    local_std_, shared_std_ : float or ndarray of shape (n_outputs,)
        With `time`: the standard deviations of each site's autoregression, and of the
        autoregression that all sites share. Each is zero if the model lacks that term.
    local_time_range_, shared_time_range_ : float
        The ranges in time of those two autoregressions; NaN for one that the model lacks.""",
    "mesh": """mesh : "auto", int or Mesh, default="auto"
        The mesh, or its approximate number of nodes. "auto" follows the sites and the range, and
        is refined until its own error is negligible.""",
    "matern": """nu : "auto", float or array-like of shape (n_outputs,), optional
        The smoothness, from 0.5 to 4 - d/2 for d coordinates. "auto", or a NaN, estimates it if
        that improves the BIC, and otherwise takes 2 - d/2, which is the cheapest. The default is
        "auto", but is 2 - d/2 if `fixed` holds a range, or if a field in time has a `domain` or a
        given `mesh`.
    long_range : "auto" or bool, default="auto"
        Add a second, Gaussian field on a coarse mesh. "auto" does so if it improves the BIC, but
        not in a model with `time`, nor if `fixed` holds both a range and sigma.
    anisotropy : "auto" or bool, default="auto"
        Let the range depend on the direction, by any ratio, so that the axes may even have
        unrelated units. "auto" does so if it improves the BIC and no range is held.""",
    "shape": """warp : {None, "auto", "log", False}
        Fit the field to a monotone transform of y. "auto" takes a shifted logarithm, of y or of
        minus y, if that improves the BIC. "log" needs positive y, and never predicts below zero.
        None is "auto", unless `fixed` holds a value in y's units other than zero. The default is
        None for type G, and otherwise False. Predictions and scores stay in y's units.
    local_scale : {None, "auto", True, False}
        Let the standard deviations of the field and of the nugget change smoothly across the map,
        and let the nugget's also depend on any covariates whose effects are shrunk. "auto" does so
        if it improves the BIC, unless `fixed` holds both a range and sigma. None and the default
        are as for `warp`.""",
    "shape_attributes": """warp_ : callable
        The transform from values shaped like y to the scale of the field; its ``inverse`` takes
        them back. The warp leaves the training median unchanged and has slope one there, so that
        the other attributes are in y's units near a typical value. Without a warp it is the
        identity.
    local_scale_ : bool
        Whether the variability changes across the map. `sigma_` and `nugget_std_` are then root
        mean squares over the training sites.""",
    "dependence": """How several outputs depend on one another. "conditional" puts up to 200 outputs
        in an order chosen from the data, and regresses each on the earlier ones, with a separate
        field and nugget for each. "triangular" correlates the outputs' fields in one joint fit, and
        "diagonal" keeps them independent. None is "triangular" if `fixed` holds a parameter or the
        outputs share noise, and otherwise chooses from the data, or with over three outputs is
        "conditional". Under any family but the normal, None fits each output separately.""",
    "nugget": """nugget : {"independent", "correlated"}, default="independent"
        Whether the measurement errors of the outputs in one row are correlated.
    fixed : dict, optional
        Parameters to hold, by attribute name without the underscore and in your units, such as
        ``{"nugget_std": 0.1}``. NaN leaves one entry free.""",
    "specification": """specification : None, "plain" or a ``specification_``, default=None
        With None, the data decide every choice that the other arguments leave open. "plain" says no
        to each open choice, which gives the papers' model: one isotropic field with nu = 2 - d/2,
        straight slopes, triangular dependence, and no warp, local scale, bounds or cycles. Another
        model's ``specification_`` is fitted as it stands, with no search, to data with the same
        columns. In each case, an argument that is not at its default still applies, except that
        "auto" yields to a ``specification_``.""",
    "specification_attribute": """specification_ : object
        The model that was fitted, without its estimates. It prints as an equation, and compares
        with ``==``. Its ``names`` list the covariates, terms and features that can be left out, and
        ``without(*names)`` gives a copy that lacks the named ones.""",
    "solver": """solver : {"auto", "builtin", "cholmod"}, default="auto"
        The sparse Cholesky solver. "auto" is the built-in one, which is faster in the
        benchmarks.""",
    "newton": """max_iter : int, default=100
        The most Newton steps in one maximisation.
    tol : float, default=1e-3
        Stop when a Newton step is predicted to gain less log-likelihood than this. With over 1,000
        values, the tolerance is per 1,000 values.""",
    "run": """warm_start : bool, default=False
        Start from the last fit's estimates, if its data had a similar extent and spread.
    n_jobs : int, optional
        The number of threads over replicates, chains and independent outputs. They replace the
        threads within each factorisation, whose number follows the limit on BLAS threads. The
        result does not depend on either number.
    verbose : int, default=0
        Show a progress bar.""",
    "dense_run": """warm_start : bool, default=False
        Start from the last fit's estimates, if its data had a similar extent and spread.
    n_jobs : int, optional
        The number of threads for fitting many independent outputs. The result does not depend on
        it.
    verbose : int, default=0
        Show a progress bar.""",
    "free_nu": """nu : float or array-like of shape (n_outputs,), optional
        The smoothness, up to 20. By default, and where it is NaN, it is estimated.""",
    "no_randomness": """random_state : int, RandomState or Generator, optional
        Unused, since the fit is deterministic. It lets the estimators stand in for one another.""",
    "matern_attributes": """kappa_, range_, sigma_ : float or ndarray of shape (n_outputs,)
        The field's inverse scale, its range ``sqrt(8 nu) / kappa``, and its standard deviation.
    nu_ : float or ndarray of shape (n_outputs,)
        The smoothness.
    dependence_ : str
        The form of the outputs' dependence. In the conditional form, ranges, smoothness and tails
        describe the field that each output adds to its regression on the earlier ones, while
        standard deviations, correlations and the trend include what it inherits from them.
    rho_, theta_ : ndarray of shape (n_outputs * (n_outputs - 1) / 2,)
        The dependence and the rotation for each pair of outputs, in the order (1, 0), (2, 0), (2,
        1), and so on.
    long_range_, anisotropy_ : bool
        Whether the model has a long-range field, and whether the range depends on the direction.
    long_kappa_, long_sigma_, long_rho_ : float or ndarray
        The long-range field's parameters; NaN, zero and zero if there is none.
    mesh_ : Mesh
        The finite-element mesh. A field in time usually goes without one. This is then a small mesh
        around its sites, which can be given as `mesh` to fit the field on a mesh instead.""",
    "anisotropy_attributes": """anisotropy_ratio_, anisotropy_angle_ : float
        The longest range divided by the shortest, and the direction of the longest, in degrees
        anticlockwise from the first coordinate towards the second. `range_` is the geometric mean
        of the principal ranges.
    axis_ranges_ : ndarray of shape (n_coordinates,) or (n_outputs, n_coordinates)
        The range along each coordinate.""",
    "attributes": """nugget_std_, intercept_ : float or ndarray of shape (n_outputs,)
        The measurement noise's standard deviation, and the trend's constant.
    coef_ : ndarray of shape (n_covariates,) or (n_outputs, n_covariates)
        The trend's slopes. A curved or varying effect has its average slope, and a category NaN.
        ``summary().coefficients`` has their intervals, and the differences between levels.
    correlation_, nugget_correlation_ : ndarray of shape (n_outputs, n_outputs)
        The correlations between outputs at one site, in the field and in the measurement noise.
        Where the parameters do not determine the fields' correlation well, as with conditional
        outputs or a long-range field, it is computed from the fitted maps at the training sites.
    n_iter_ : int
        The iterations of the longest maximisation.
    converged_ : bool
        Whether every maximisation stopped before `max_iter`, and for counts whether expectation
        propagation converged.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        The names of the columns of X, if X was a DataFrame.
    crs_ : str or None
        The coordinate reference system as well-known text, if X was a GeoDataFrame.""",
    "likelihood": """log_likelihood_, aic_ : float
        The log-likelihood of y in your units, and Akaike's information criterion. With
        covariates, the estimates maximise the restricted likelihood instead, and the criterion
        counts each shrunken coefficient by its effective degrees of freedom.""",
}
"""The text of each ``%(name)s`` field, indented as in a class's docstring."""


def shared_docstring(estimator: _Class) -> _Class:
    """Fill the ``%(name)s`` fields of a class's docstring."""
    if estimator.__doc__:
        # Python 3.13 removes the indentation of docstrings; earlier versions keep it.
        indent = "\n    " if "\n    Parameters" in estimator.__doc__ else "\n"
        estimator.__doc__ %= {k: v.replace("\n    ", indent) for k, v in _PARAGRAPHS.items()}
    return estimator
