"""Dense computations that share no code with the package."""

import numpy as np
from scipy import linalg, special, stats

from sklearn_typeg import Mesh

PLAIN = {"specification": "plain"}
PAPER = PLAIN | {"nugget_noise": "normal", "shrinkage": 0}


def grid_mesh(count, low=-0.5, high=1.5):
    axis = np.linspace(low, high, count)
    nodes = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    corner = np.arange(count**2).reshape(count, count)[:-1, :-1].reshape(-1, 1)
    return Mesh(
        nodes, np.vstack([corner + np.array(x) for x in ([0, 1, count + 1], [0, count, count + 1])])
    )


def line_mesh(nodes):
    return Mesh(np.reshape(nodes, (-1, 1)), np.arange(len(nodes) - 1)[:, None] + np.array([0, 1]))


def finite_elements(nodes, cells, metric=None):
    """The lumped mass h and the stiffness G."""
    n, d = nodes.shape
    h, G = np.zeros(n), np.zeros((n, n))
    for cell in cells:
        corners = np.column_stack([np.ones(d + 1), nodes[cell]])
        volume, slopes = (
            abs(np.linalg.det(corners)) / special.factorial(d),
            np.linalg.inv(corners)[1:],
        )
        h[cell] += volume / (d + 1)
        G[np.ix_(cell, cell)] += volume * slopes.T @ (slopes if metric is None else metric @ slopes)
    return h, G


def projector(mesh, points):
    A = np.zeros((len(points), mesh.n_nodes))
    for cell in mesh.cells:
        corners = np.column_stack([np.ones(len(cell)), mesh.nodes[cell]])
        weights = np.column_stack([np.ones(len(points)), points]) @ np.linalg.inv(corners)
        rows = np.flatnonzero((weights > -1e-9).all(axis=1) & ~A.any(axis=1))
        A[np.ix_(rows, cell)] = weights[rows]
    return A


def operator(mesh, kappa, sigma, rho=0.0, theta=0.0, alpha=(2, 2), metric=None):
    """K and h of one or two outputs, ordered by output (Bolin and Wallin, equations 7 and 20)."""
    d, (h, G) = mesh.nodes.shape[1], finite_elements(mesh.nodes, mesh.cells, metric)
    blocks = []
    for k, s, a in zip(np.atleast_1d(kappa), np.atleast_1d(sigma), alpha):
        nu = a - d / 2
        c = np.sqrt(special.gamma(nu) / (special.gamma(a) * (4 * np.pi) ** (d / 2))) / (k**nu * s)
        blocks.append(
            c * h[:, None] * np.linalg.matrix_power(G / h[:, None] + k**2 * np.eye(len(h)), a // 2)
        )
    cos, sin, norm = np.cos(theta), np.sin(theta), np.sqrt(1 + rho**2)
    D = np.array([[cos + rho * sin, -sin * norm], [sin - rho * cos, cos * norm]])
    D = D if len(blocks) == 2 else np.eye(1)
    return np.kron(D, np.eye(len(h))) @ linalg.block_diag(*blocks), np.tile(h, len(blocks))


def weight_covariance(K, v):
    inverse = np.linalg.inv(K)
    return inverse * v @ inverse.T


def matern(distance, kappa, nu):
    x = np.maximum(kappa * np.asarray(distance), 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def krige(covariance, y, design, cross, prior, new_design):
    """Universal kriging: the log-likelihood, beta, and the predictive mean and covariance."""
    inverse = np.linalg.inv(covariance)
    beta_covariance = np.linalg.inv(design.T @ inverse @ design)
    beta = beta_covariance @ design.T @ inverse @ y
    lever = new_design - cross @ inverse @ design
    return (
        stats.multivariate_normal(design @ beta, covariance).logpdf(y),
        beta,
        new_design @ beta + cross @ inverse @ (y - design @ beta),
        prior - cross @ inverse @ cross.T + lever @ beta_covariance @ lever.T,
    )


def z_scores(model, truth):
    """How many standard errors each estimate lies from the truth."""
    summary = model.summary()
    return np.concatenate(
        [
            np.ravel((summary.estimates[name] - np.asarray(value)) / summary.standard_errors[name])
            for name, value in truth.items()
        ]
    )
