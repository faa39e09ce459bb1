"""Moments that are known only through simulation."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gelmodels._typing import Array, Seed
from gelmodels.numerics.parallel import seed_sequence

Simulator = Callable[[Array, Any, Array], Any]
Sampler = Callable[[np.random.Generator, tuple[int, int]], Any]


def simulated(
    func: Simulator, sampler: Sampler, *, rng: Seed = None
) -> Callable[[Array, Any, int], Array]:
    """Turn a simulator into a function for ``from_approximation``, whose level counts draws.

    The draws are independent across rows and fixed across parameter values. A higher level
    keeps the draws of a lower one and adds to them.

    Parameters
    ----------
    func : callable
        ``func(params, data, shocks)``, with `shocks` of shape (n, level, ...). It returns the
        (n, m) moments, or (n, level, m) moments of each draw, which are then averaged.
    sampler : callable
        ``sampler(rng, size)`` returns an array whose first two axes have the lengths in
        `size`, as ``lambda rng, size: rng.standard_normal(size)`` does.
    rng : int or numpy.random.Generator, optional
        Seeds the draws.

    Returns
    -------
    callable
        ``moments(params, data, level)``, giving shape (n, m).
    """
    return SimulatedMoments(func, sampler, seed_sequence(rng).entropy)


class SimulatedMoments:
    def __init__(self, func: Simulator, sampler: Sampler, entropy: Any) -> None:
        self.func, self.sampler, self.entropy = func, sampler, entropy
        self._shocks = np.empty((0, 0))

    def __call__(self, params: Array, data: Any, level: int) -> Array:
        first = next(iter(data.values())) if isinstance(data, Mapping) else data
        n_rows = len(first[0] if isinstance(first, tuple) else first)
        shocks = self._shocks
        if len(shocks) != n_rows or shocks.shape[1] < level:
            shocks = np.concatenate([self._draw(n_rows, draw) for draw in range(level)], axis=1)
            shocks.flags.writeable = False
            self._shocks = shocks
        values = np.asarray(self.func(params, data, shocks[:, :level]))
        return values.mean(axis=1) if values.ndim == 3 else values

    def _draw(self, n_rows: int, draw: int) -> Array:
        rng = np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(draw,)))
        shocks = np.asarray(self.sampler(rng, (n_rows, 1)))
        if shocks.shape[:2] != (n_rows, 1):
            raise ValueError(
                f"sampler(rng, size) must return an array whose shape begins with size, here "
                f"{(n_rows, 1)}; it returned shape {shocks.shape}."
            )
        return shocks
