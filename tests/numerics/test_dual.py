import numpy as np
import pytest
from scipy.optimize import linprog

from gelmodels.discrepancies import NAMED, CressieRead
from gelmodels.numerics.dual import dual_problem, n_multipliers, probability_ratios, solve_dual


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
    # Neyman's ratio is 1 / sqrt(1 - 2v), so rounding in v is magnified by the ratio's square.
    assert np.all(missed < 1e-9 + 1e-15 * ratios[solution.solved].max(axis=1) ** 2)
