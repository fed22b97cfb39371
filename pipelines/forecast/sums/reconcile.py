"""Making forecasts of totals and their parts agree: MinT with a diagonal covariance (Wickramasuriya et al., 2019).

Let A sum the parts into the totals, and let V and W hold the variances of the parts' and the totals' forecasts. The
reconciled parts are b + V Aᵀ λ, where (W + A V Aᵀ) λ = a - A b. That system has a row for each total, not for each
series, and is sparse.
"""

import numpy as np

from .groups import Groups

TOLERANCE = 1e-11
MOST_ROUNDS = 500


def solve_multipliers(groups: Groups, part_variance: np.ndarray, variance: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """T×H λ for one target, from the variances of S parts and T totals, and the T×H `gaps` a - A b."""
    from scipy import sparse

    summing = groups.matrix()
    system = (summing * part_variance) @ summing.T
    of_parts = system.diagonal()
    diagonal = of_parts + np.maximum(variance, 1e-3 * of_parts)  # no total is taken for certain
    unit = np.where(of_parts > 0, 1 / np.sqrt(np.where(of_parts > 0, diagonal, 1)), 0)
    scaling = sparse.diags_array(unit)
    system = (scaling @ system @ scaling + sparse.diags_array(1 - of_parts * unit**2)).tocsr()

    # Conjugate gradients, for all steps at once.
    residual = gaps * unit[:, None]
    solution, direction, size = np.zeros_like(residual), residual, (residual**2).sum(axis=0)
    goal = TOLERANCE**2 * size
    for _ in range(MOST_ROUNDS):
        if (size <= goal).all():
            break
        product = system @ direction
        step = size / ((direction * product).sum(axis=0) + 1e-300)
        solution, residual = solution + step * direction, residual - step * product
        size, before = (residual**2).sum(axis=0), size
        direction = residual + size / (before + 1e-300) * direction
    return solution * unit[:, None]


def move_means(values: np.ndarray, change: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """S×H×C×(Q+1) `values` whose means have moved by the S×H×C `change`.

    The quantiles of a series that cannot be negative are scaled with the mean, so that a quantile of zero stays zero.
    """
    mean = values[..., -1]
    scales = (floor[:, None] >= 0) & (np.abs(change) < mean)
    factor = np.where(scales, 1 + change / np.where(scales, mean, 1), 1)
    return values * factor[..., None] + np.where(scales, 0, change)[..., None]
