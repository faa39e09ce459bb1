"""What an estimator returns, and what the rest of the package may ask of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from gelmodels._typing import Array
from gelmodels.moments.base import Moments
from gelmodels.numerics.optimize import Minimum, Search


@dataclass(frozen=True)
class Estimate:
    params: Array
    criterion: float
    iterations: int = 0
    failure: str = ""  # why the search stopped short; empty if it converged
    multipliers: Array | None = None  # GEL
    whitener: Array | None = None  # GMM: the root of the weight that was minimised
    first_step: "Estimate | None" = None  # GMM: where that weight was evaluated
    root: Array | None = None  # local: a root of the covariance from the curvature
    stencil: Array | None = None  # local: the steps across which that was measured
    optima: tuple["Estimate", ...] = ()  # global: the distinct minima, best first

    @property
    def converged(self) -> bool:
        return not self.failure

    @classmethod
    def at(cls, minimum: Minimum) -> "Estimate":
        point = minimum.point
        return cls(
            point.params, point.value, minimum.iterations, minimum.failure, point.multipliers
        )


class Criterion(ABC):
    """A chi-square statistic of the parameters, whose differences are ratio tests."""

    # How far above its minimum a converged search may end, and how precise its location is.
    slack = 1e-6
    resolution = 1e-9

    @abstractmethod
    def minimize(self, moments: Moments, start: Array, search: Search) -> Estimate:
        """Descend from a start that is already close."""


class Estimator(ABC):
    @abstractmethod
    def fit(self, moments: Moments, start: Array, search: Search) -> Estimate:
        """Estimate from any start."""

    @abstractmethod
    def criterion(self, moments: Moments, estimate: Estimate) -> Criterion:
        """Return the criterion for ratio tests against an estimate."""
