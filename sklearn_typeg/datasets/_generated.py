"""Simulated fields."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import broadcast, check_choice, check_number
from .._mesh import Elements, Mesher
from .._model.field import Field, FieldModel
from .._model.laws import LAWS
from .._model.matern_block import MaternBlock
from .._model.noise import CONSTRUCTIONS, DrivingNoise, Sharing
from .._model.nugget import Nugget
from .._model.units import correlation_rho
from .._runtime import our_threads, random_generator
from .._terms.matern import MaternOperator
from .._typing import Array


def make_field(
    n_samples: int = 200,
    *,
    n_outputs: int = 1,
    n_dimensions: int = 2,
    n_replicates: int = 1,
    kappa: ArrayLike = 10.0,
    sigma: ArrayLike = 1.0,
    nugget_std: ArrayLike = 0.1,
    rho: ArrayLike = 0.0,
    theta: ArrayLike = 0.0,
    nugget_correlation: ArrayLike = 0.0,
    noise: Any = "normal",
    mu: ArrayLike = 0.0,
    eta: ArrayLike = 10.0,
    construction: str = "G4",
    random_state: Any = None,
) -> tuple[Array, Array]:
    """Measure a simulated Matérn-SPDE field, with alpha = 2, at random sites in the unit cube.

    The parameters mean what the attributes of `TypeGFieldRegressor` of the same names do. Each
    is one number, or one per output or pair of outputs.

    Parameters
    ----------
    n_samples : int, default=200
        The number of sites in each replicate.
    n_outputs, n_dimensions, n_replicates : int, default=1, 2 and 1
        With several replicates, the last column of X labels them.
    kappa, sigma, nugget_std, rho, theta : float or array-like
        By default the range is 0.28 in two dimensions, and the outputs are independent.
    nugget_correlation : float or array-like of shape (n_outputs, n_outputs), default=0
    noise : {"normal", "nig", "gal"} or a list of them, default="normal"
    mu, eta : float or array-like
        The skewness and tail parameters of the non-Gaussian outputs. The tails are heavy when eta
        is well below kappa^d, in d dimensions.
    construction : {"G1", "G2", "G3", "G4"}, default="G4"
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    X : ndarray of shape (n_samples * n_replicates, n_dimensions) or with one more column
    y : ndarray of shape (len(X),), or (len(X), n_outputs) for several outputs
    """
    check_number("n_samples", n_samples, Integral, 2)
    check_number("n_outputs", n_outputs, Integral, 1)
    check_number("n_replicates", n_replicates, Integral, 1)
    check_choice("construction", construction, CONSTRUCTIONS)
    if n_dimensions not in (1, 2, 3):
        raise ValueError(f"n_dimensions must be 1, 2 or 3; got {n_dimensions!r}.")
    p, rng = n_outputs, random_generator(random_state)
    laws = list(noise) if np.ndim(noise) else [noise] * p
    if len(laws) != p or not set(laws) <= set(LAWS):
        raise ValueError(f"noise must be one of {tuple(LAWS)}, or one of them for each output.")
    each = {"kappa": kappa, "sigma": sigma, "nugget_std": nugget_std, "mu": mu, "eta": eta}
    values = {name: broadcast(name, value, (p,)) for name, value in each.items()}
    for name, value in (("rho", rho), ("theta", theta)):
        values[name] = broadcast(name, value, (p * (p - 1) // 2,))
    if not all((values[name] > 0).all() for name in ("kappa", "sigma", "eta")):
        raise ValueError("kappa, sigma and eta must be positive.")
    matrix = broadcast("nugget_correlation", nugget_correlation, (p, p))
    values["nugget_rho"] = correlation_rho("nugget_correlation", matrix)

    X = rng.random((n_replicates, n_samples, n_dimensions))
    points, nu = X.reshape(-1, n_dimensions) - 0.5, 2 - n_dimensions / 2
    with our_threads():
        range_ = np.sqrt(8 * nu) / values["kappa"].max()
        mesh = Mesher(points, False).resolving(range_ / 2, nu, 2 * len(points))
        operator = MaternOperator([MaternBlock(Elements(mesh), np.zeros(p), "general")])
        driver = DrivingNoise(operator, Sharing(tuple(laws), construction))
        field = Field(FieldModel(operator, driver, Nugget(p)), values)
        fields = []
        for sites in X:
            w = field.prior.field(
                driver.sample_noise(values, driver.sample(values, rng), rng)[:, None]
            )
            fields.append(mesh.locate(sites - 0.5).projector(mesh.n_nodes) @ w.reshape(-1, p))
    y = np.concatenate(fields) + field.model.nugget.sample(values, len(points), rng)
    X = X.reshape(-1, n_dimensions)
    if n_replicates > 1:
        X = np.column_stack([X, np.repeat(np.arange(n_replicates), n_samples)])
    return X, y[:, 0] if p == 1 else y
