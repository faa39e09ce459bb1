import numpy as np
import pytest
from scipy.optimize import linprog

from gelmodels.discrepancies import NAMED, CressieRead
from gelmodels.numerics.dual import (
    dual_problem,
    n_multipliers,
    probability_ratios,
    solve_dual,
    with_offset,
)


@pytest.mark.parametrize(
    "discrepancy",
    [
        NAMED["el"],
        NAMED["et"],
        NAMED["hellinger"],
        NAMED["jeffreys"],
        CressieRead(-2),
        CressieRead(0.5),
    ],
    ids=repr,
)
def test_a_batch_is_solved_exactly_where_zero_is_in_the_hull(discrepancy):
    rng = np.random.default_rng(0)
    moments = (rng.standard_normal((25, 3)) + 0.3) * [1, 1e-6, 1e6]
    weights = rng.random((120, 25)) * (rng.random((120, 25)) < 0.45)
    start = np.zeros((120, n_multipliers(3, discrepancy)))
    with np.errstate(all="ignore"):
        solution = solve_dual(dual_problem(moments, discrepancy, weights), start, discrepancy)
        ratios = probability_ratios(moments, solution.multipliers, discrepancy, weights)
    unit = moments / moments.std(axis=0)
    inside = [
        linprog(
            np.zeros(len(rows)), A_eq=np.c_[rows, np.ones(len(rows))].T, b_eq=[0, 0, 0, 1]
        ).success
        for rows in (unit[row > 0] for row in weights)
    ]
    assert 10 < sum(inside) < 110 and list(solution.solved) == inside
    mass = (weights * ratios)[solution.solved]
    missed = np.abs(mass @ unit).max(axis=1) / mass.sum(axis=1)
    # Near the edge of its domain, a ratio magnifies the rounding in lambda'g by rho''/rho'.
    with np.errstate(all="ignore"):
        multipliers = solution.multipliers[solution.solved]
        index = multipliers @ with_offset(moments, discrepancy).T * (mass > 0)
        magnified = np.abs(discrepancy.d2rho(index)) * weights[solution.solved]
    rounding = np.finfo(float).eps * np.abs(multipliers[:, :3]) @ np.abs(moments).T
    assert np.all(missed < 1e-11 + (magnified * rounding).sum(axis=1) / mass.sum(axis=1))
