"""A conditional fit, with its sandwich and its rescaled ratio statistic."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gelmodels._typing import Array
from gelmodels.discrepancies.base import Discrepancy
from gelmodels.estimators.conditional import minimize_restricted
from gelmodels.estimators.conditional_methods import Method
from gelmodels.estimators.estimate import Estimate
from gelmodels.inference.fit import Fit, Ratio
from gelmodels.moments.conditioning import Conditioning
from gelmodels.moments.constraints import Constraints, Restriction
from gelmodels.numerics.linalg import diagonal_scale, inverse_gram, triangular_factor, whitener
from gelmodels.numerics.optimize import Search


@dataclass(frozen=True)
class ConditionalFit(Fit):
    method: Method
    discrepancy: Discrepancy
    conditioning: Conditioning

    @cached_property
    def residuals(self) -> Array:
        return self.method.local.residuals.values(self.params)

    @property
    def multipliers(self) -> Array:
        local, by_cell = self.method.local, self.method(self.params, None).multipliers
        if by_cell is None:  # the Euclidean methods never solve for them
            mean, squares = local.levels(self.params)
            by_cell = -np.linalg.solve(squares, mean[:, :, None])[:, :, 0]
        padded = local.on_all_cells(by_cell[:, : local.residuals.n_columns])
        return np.where(local.kept[:, None], padded, np.nan)[local.smoother.cells.of_row]

    @cached_property
    def _linearized(self) -> tuple[Array, Array]:
        root, instruments = self.method.influence(self.params)
        bread = inverse_gram(triangular_factor(root @ self.tangent))
        return bread, np.einsum("iak,ia->ik", instruments, self.residuals) @ (self.tangent @ bread)

    @property
    def effects(self) -> Array:
        """Each row's share of the error in the free parameters, with its sign reversed."""
        return self._linearized[1]

    @cached_property
    def _variances(self) -> dict[str, Array]:
        bread, effects = self._linearized
        return {"efficient": bread, "sandwich": effects.T @ self.dependence.smooth(effects)}

    def free_covariance(self) -> Array:
        return self._variances[self.cov_method]

    def ratio(self, constraints: Constraints, near: Array) -> Ratio:
        def minimize(restriction: Restriction, start: Array, search: Search) -> Estimate:
            return minimize_restricted(self.method, start, search, restriction)

        value, params, converged = self.restricted_minimum(constraints, near, minimize)
        statistic = (value - self.estimate.criterion) / self._rao_scott(constraints)
        return Ratio(statistic, params, converged and self.estimate.converged)

    def _rao_scott(self, constraints: Constraints) -> float:
        """Return the mean of the raw statistic per restriction, from the two variances."""
        slopes = constraints.jacobian(self.params, diagonal_scale(self.covariance)) @ self.tangent
        slopes = whitener(slopes @ self._variances["efficient"] @ slopes.T) @ slopes
        return float(np.trace(slopes @ self._variances["sandwich"] @ slopes.T)) / len(slopes)
