"""The likelihood of the choices, which supplies a start and the best instruments."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from gelmodels._typing import Array
from gelmodels.dynamic.bellman import ExactBellman, policy_system, policy_value
from gelmodels.moments.function import RowFunction
from gelmodels.numerics.bounds import Bounds
from gelmodels.numerics.optimize import Minimum, Point, Quadratic, Search, minimize


@dataclass(frozen=True)
class ChoiceLikelihood:
    utility: Callable[[Array], Array]
    transitions: Array
    discount: float
    bounds: Bounds

    def probabilities(self, params: Array) -> Array:
        solution = ExactBellman()._solve(self.utility(params), self.transitions, self.discount)
        return solution.choice_probabilities

    def scores(self, params: Array, policy: Array) -> Array:
        """Return the (S, A, k) derivatives of the log choice probabilities."""
        slopes = RowFunction(self.utility, None, policy.shape, self.bounds).jacobian(params)
        # At the optimal policy, the policy's own change has no effect on the value.
        system = policy_system(policy, self.transitions, self.discount)
        value = policy_value(system, np.einsum("sa,sak->sk", policy, slopes))[0]
        slopes = slopes + self.discount * (self.transitions @ value).swapaxes(0, 1)
        return slopes - np.einsum("sa,sak->sk", policy, slopes)[:, None, :]

    def maximize(self, counts: Array, start: Array) -> Minimum:
        """Run Fisher scoring on the (S, A) counts of each choice."""

        def objective(params: Array, near: Point | None) -> Point:
            policy = self.probabilities(params)

            def expand() -> Quadratic:
                expected = np.maximum(counts.sum(axis=1, keepdims=True) * policy, 1e-300)
                root = np.sqrt(expected)[:, :, None] * self.scores(params, policy)
                residual = (expected - counts) / np.sqrt(expected)
                return Quadratic(root.reshape(-1, len(params)), residual.ravel())

            return Point(params, -2 * float(xlogy(counts, policy).sum()), expand)

        return minimize(objective, objective(start, None), Search(self.bounds, 100))
