"""Bandwidths for conditional models: a rule of thumb, and cross-validation around it."""

import numpy as np

from gelmodels._typing import Array
from gelmodels.moments.conditional import kept_cells
from gelmodels.moments.conditioning import Conditioning
from gelmodels.numerics.smoother import Smoother

_MULTIPLES = 2 ** np.arange(-1.5, 2.1, 0.25)


def rule_of_thumb(conditioning: Conditioning, kernel: str) -> Array:
    n_rows, n_columns = len(conditioning.cells.of_row), len(conditioning.spread)
    bandwidth = 3.5 * conditioning.spread * n_rows ** (-1 / (4 + n_columns))
    return bandwidth / 2.2 if kernel == "gaussian" else bandwidth


def cross_validated(pilot: Smoother, targets: Array, trim: float) -> Array:
    """Scale a bandwidth to minimise the leave-one-out error of predicting (n, j) targets.

    Each target counts by the share of its variance left unexplained. A row without
    neighbours is predicted by the overall mean. Multiples that trim many more rows than
    the pilot does are passed over.
    """
    cells = pilot.cells
    spread = targets.std(axis=0)
    targets = (targets - targets.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    by_cell = cells.collect(targets)
    fewest = 0.9 * cells.counts[kept_cells(pilot, trim)].sum()
    errors = []
    for multiple in _MULTIPLES:
        smoother = Smoother(cells, pilot.kernel, multiple * pilot.bandwidth)
        others = smoother.totals[cells.of_row, None] - 1
        sums = smoother.sums(by_cell)[cells.of_row] - targets
        predicted = np.where(others > 1e-6, sums / others, 0.0)
        usable = cells.counts[kept_cells(smoother, trim)].sum() >= fewest
        errors.append(np.sum((targets - predicted) ** 2) if usable else np.inf)
    return _MULTIPLES[np.argmin(errors)] * pilot.bandwidth


def validation_targets(values: Array, jacobian: Array, conditioning: Array) -> Array:
    """Return what the optimal instruments average: squared residuals, and the Jacobian.

    A column of the Jacobian that is linear in the conditioning variables has no noise to
    smooth away, would always ask for the narrowest bandwidth, and is left out.
    """
    slopes = jacobian.reshape(len(values), -1)
    known = np.column_stack([np.ones(len(values)), conditioning])
    known /= np.maximum(np.abs(known).max(axis=0), 1e-300)
    unexplained = slopes - known @ np.linalg.lstsq(known, slopes, rcond=None)[0]
    noisy = np.linalg.norm(unexplained, axis=0) > 1e-6 * np.linalg.norm(slopes, axis=0)
    return np.column_stack([values**2, slopes[:, noisy]])
