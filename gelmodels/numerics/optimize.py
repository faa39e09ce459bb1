"""Newton's method for criteria that are nearly sums of squares, in units of standard errors.

SciPy's minimisers do not fit here: the criteria are infinite in places, carry a warm start
from one point to the next, and need tolerances that mean the same in any units.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from gelmodels._typing import Array
from gelmodels.exceptions import DegenerateMomentsError, UndefinedError
from gelmodels.numerics.bounds import Bounds
from gelmodels.numerics.linalg import column_norms, left_inverse, orthonormalize

MAXITER = 200
TOLERANCE = 1e-8
RAN_AWAY = "the estimate ran off toward infinity"

# Below this many standard errors, a step changes the criterion by less than its noise.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Search:
    """Limits on a search. `tol` is the size of the last step, in standard errors."""

    bounds: Bounds
    maxiter: int = MAXITER
    tol: float = TOLERANCE


class Quadratic(NamedTuple):
    """The change in a criterion for a step d: ``2 b'A d + d'(A'A + C) d``."""

    root: Array  # A, (r, k)
    residual: Array  # b, (r,)
    correction: Array | None = None  # C, (k, k), where some of it is known
    metric: Array | None = None  # turns a step into standard errors, if A does not

    @classmethod
    def from_slope(cls, root: Array, slope: Array) -> "Quadratic":
        """Build from half the gradient, where it has no natural form ``A'b``."""
        return cls(root, left_inverse(root).T @ slope)

    @property
    def slope(self) -> Array:
        return self.root.T @ self.residual


class Point(NamedTuple):
    """A criterion's value, with its derivatives on demand and its inner solution."""

    params: Array
    value: float
    expand: Callable[[], Quadratic]
    multipliers: Array | None = None


class Minimum(NamedTuple):
    point: Point
    iterations: int
    failure: str = ""  # why the search stopped short; empty if it converged


# Takes parameters and a nearby point to start warm from. Raises UndefinedError for +inf.
Objective = Callable[[Array, Point | None], Point]


def try_point(objective: Objective, params: Array, near: Point | None = None) -> Point | None:
    """Evaluate a criterion, or return None where it is not finite."""
    try:
        point = objective(params, near)
    except (UndefinedError, DegenerateMomentsError):
        return None
    return point if np.isfinite(point.value) else None


def minimize(objective: Objective, point: Point, search: Search, radius: float = np.inf) -> Minimum:
    """Descend from a finite point, giving up `radius` standard errors away from it.

    Convergence is judged by the Gauss-Newton step, which is the root of a score statistic.
    Unlike the gradient, it does not fade where a criterion flattens out at infinity.
    """
    if not point.params.size:
        return Minimum(point, 0)
    origin, origin_root = point.params, None
    differenced, last_size = None, np.inf
    for iteration in range(search.maxiter + 1):
        model = point.expand()
        if not np.isfinite(np.vdot(model.root, model.root)):
            return Minimum(point, iteration, "the derivatives are not finite")
        left, basis = orthonormalize(model.root)
        score, factor = left.T @ model.residual, left.T @ model.root
        room = Bounds(search.bounds.lower - point.params, search.bounds.upper - point.params)
        step = _inside(-basis @ score, factor, score, room)
        size = float(np.linalg.norm((factor if model.metric is None else model.metric) @ step))
        at_noise_floor = differenced is not None and last_size / 2 < size < _NEGLIGIBLE / 10
        rounded_away = (np.abs(step) <= 1e-14 * np.abs(point.params)).all()
        if size <= search.tol or at_noise_floor or rounded_away:
            return Minimum(point, iteration)
        if iteration == search.maxiter:
            break
        origin_root = factor if origin_root is None else origin_root
        if np.linalg.norm(origin_root @ (point.params - origin)) > radius:
            return Minimum(point, iteration, RAN_AWAY)

        if size > last_size / 10 and (size < 1 and iteration > 1 or iteration > 10):
            # Gauss-Newton is crawling, so the curvature it leaves out matters.
            scale = float(np.linalg.norm(score)) / size if model.metric is not None else 1.0
            differenced = _difference(objective, point, model, basis, factor, scale, search.bounds)
        correction = model.correction if differenced is None else differenced
        if correction is not None:
            step, factor, score = _newton(basis, factor, score, correction, room)
        last_size = size
        found = _descend(objective, point, step, factor, score, room, search.bounds, size)
        if found is None:
            failure = "" if size < _NEGLIGIBLE else "no step lowered the criterion"
            return Minimum(point, iteration, failure)
        point = found
    return Minimum(point, search.maxiter, f"it reached maxiter={search.maxiter}")


def _inside(step: Array, factor: Array, score: Array, room: Bounds) -> Array:
    """Keep a step that fits, or else minimise ``|score + factor @ step|`` within the room."""
    if room.contains(step):
        return step
    norms, length = column_norms(factor), np.linalg.norm(score)
    limits = (room.lower * norms / length, room.upper * norms / length)
    solution = lsq_linear(factor / norms, -score / length, limits, method="bvls", tol=1e-14)
    return room.clip(solution.x * length / norms)


def _newton(
    basis: Array, factor: Array, score: Array, correction: Array, room: Bounds
) -> tuple[Array, Array, Array]:
    """Return Newton's step, made downhill, and its least-squares form."""
    values, vectors = np.linalg.eigh(np.eye(len(score)) + basis.T @ correction @ basis)
    roots = np.sqrt(np.maximum(np.abs(values), 1e-3))
    factor, score = roots[:, None] * (vectors.T @ factor), vectors.T @ score / roots
    return _inside(-basis @ vectors @ (score / roots), factor, score, room), factor, score


def _difference(
    objective: Objective,
    point: Point,
    model: Quadratic,
    basis: Array,
    factor: Array,
    scale: float,
    bounds: Bounds,
) -> Array | None:
    """Find the correction C by differencing the analytic gradient."""
    columns = []
    for direction in basis.T:
        for step in (1e-4 * scale, -1e-4 * scale):
            params = point.params + step * direction
            probe = try_point(objective, params, point) if bounds.contains(params) else None
            if probe is not None:
                columns.append(basis.T @ (probe.expand().slope - model.slope) / step)
                break
        else:
            columns.append(factor @ direction)  # no room to probe: keep Gauss-Newton's column
    hessian = np.column_stack(columns)
    correction = factor.T @ ((hessian + hessian.T) / 2 - np.eye(len(hessian))) @ factor
    return correction if np.isfinite(correction).all() else None


def _descend(
    objective: Objective,
    point: Point,
    step: Array,
    factor: Array,
    score: Array,
    room: Bounds,
    bounds: Bounds,
    size: float,
) -> Point | None:
    """Return the first point, of ever more cautious steps, that lowers the criterion."""
    for trial in _cautious_steps(step, factor, score, room):
        params = bounds.clip(point.params + trial)
        if (params == point.params).all():
            break
        found = try_point(objective, params, point)
        if found is None:
            continue
        moved = factor @ trial
        promised = -(2 * score + moved) @ moved
        unresolved = size < _NEGLIGIBLE or promised < 1e-13 * point.value
        slack = 1e-8 * (1 + point.value) if unresolved and trial is step else -1e-4 * promised
        if found.value < point.value + slack:
            return found
    return None


def _cautious_steps(step: Array, factor: Array, score: Array, room: Bounds) -> Iterator[Array]:
    """Yield the step, fractions of it, and then Levenberg-Marquardt steps."""
    yield step
    yield from (step * fraction for fraction in (0.5, 0.2, 0.05))
    norms = column_norms(factor)
    longest = 0.05 * np.linalg.norm(step * norms)
    padded = np.concatenate([score, np.zeros(len(norms))])
    for damping in np.logspace(-6, 9, 31):
        scaled = np.vstack([factor / norms, damping * np.eye(len(norms))])
        trial = -np.linalg.lstsq(scaled, padded, rcond=None)[0]
        if np.linalg.norm(trial) < longest:
            longest = np.linalg.norm(trial) / 2
            yield _inside(trial / norms, scaled * norms, padded, room)
