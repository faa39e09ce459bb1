import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from gelmodels.dynamic import ExactBellman, KernelBellman
from tests.dynamic.problems import grid_problem

UTILITY, TRANSITIONS, COORDINATES = grid_problem()
FLOW = UTILITY([2.0, 1.5, 1.0])


@pytest.mark.parametrize("policy, best", [("softmax", logsumexp), ("argmax", np.max)])
def test_exact_matches_value_iteration(policy, best):
    value = np.zeros(len(FLOW))
    for _ in range(400):
        value = best(FLOW + 0.9 * (TRANSITIONS @ value).T, axis=1)
    assert_allclose(ExactBellman(policy).solve(FLOW, TRANSITIONS, 0.9).value, value, atol=1e-10)


def test_no_future_is_a_logit():
    solution = ExactBellman().solve(FLOW, TRANSITIONS, 0)
    assert_allclose(solution.choice_probabilities, softmax(FLOW, axis=1))


def test_the_kernel_solver_keeps_its_bound():
    exact, errors, sizes = ExactBellman().solve(FLOW, TRANSITIONS, 0.9), [], []
    for epsilon in (0.05, 0.005, 0.0005):
        found = KernelBellman(epsilon, 0.3, coordinates=COORDINATES).solve(FLOW, TRANSITIONS, 0.9)
        errors.append(np.abs(found.value - exact.value).max())
        sizes.append(found.n_basis)
        assert errors[-1] <= found.bellman_error / 0.1 <= 1.0001 * epsilon / 0.1
    assert errors == sorted(errors, reverse=True) and sizes == sorted(sizes)


def test_the_shock_free_kernel_policy():
    solver = KernelBellman(1e-4, 0.2, coordinates=COORDINATES, policy="argmax")
    found, exact = (s.solve(FLOW, TRANSITIONS, 0.9) for s in (solver, ExactBellman("argmax")))
    assert np.abs(found.value - exact.value).max() <= found.bellman_error / 0.1 < 0.01


def test_a_cycle_is_reported():
    """A tube this wide makes the value of each policy favour the other."""
    rng, messages = np.random.default_rng(0), []
    for _ in range(60):
        problem = rng.standard_normal((5, 2)), rng.dirichlet([0.2] * 5, (2, 5)), 0.95
        try:
            KernelBellman(0.7, 0.3, policy="argmax").solve(*problem)
        except ValueError as error:
            messages.append(str(error))
    assert messages and all("cycles between" in m and "smaller epsilon" in m for m in messages)


@pytest.mark.parametrize(
    "problem, message",
    [
        ((FLOW, 0.9 * TRANSITIONS, 0.9), "must sum to 1"),
        ((FLOW, TRANSITIONS[0], 0.9), "actions, states, states"),
        ((FLOW, TRANSITIONS, 1), r"discount must be in \[0, 1\)"),
        ((FLOW, TRANSITIONS, -0.1), r"discount must be in \[0, 1\)"),
        ((FLOW.T, TRANSITIONS, 0.9), r"shape \(36, 3\)"),
        ((FLOW * np.nan, TRANSITIONS, 0.9), "finite"),
    ],
)
def test_bad_problems(problem, message):
    with pytest.raises(ValueError, match=message):
        ExactBellman().solve(*problem)


def test_missing_piqp(monkeypatch):
    monkeypatch.setitem(sys.modules, "piqp", None)
    with pytest.raises(ImportError, match=r"gelmodels\[dynamic\]"):
        KernelBellman().solve(FLOW, TRANSITIONS, 0.9)
