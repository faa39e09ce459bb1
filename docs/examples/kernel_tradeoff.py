"""A narrower tube needs more basis functions, and leaves less error in the value."""

import numpy as np
import pandas as pd

from gelmodels.dynamic import ExactBellman, KernelBellman

# The bus-engine problem, near its estimates on Rust's data.
DISCOUNT, STATES = 0.98, np.arange(90)
utility = -np.column_stack([0.0034838 * STATES, np.full(90, 9.143)])
keep = sum(share * np.eye(90, k=step) for step, share in enumerate([0.392, 0.595, 0.013]))
keep[:, -1] += 1 - keep.sum(axis=1).round(12)
transitions = np.stack([keep, np.tile(keep[0], (90, 1))])

exact, rows = ExactBellman().solve(utility, transitions, DISCOUNT), {}
for epsilon in (0.05, 0.005, 0.0005, 0.00005):
    found = KernelBellman(epsilon, width=0.1).solve(utility, transitions, DISCOUNT)
    rows[epsilon] = {
        "basis functions": found.n_basis,
        "error in the value": np.abs(found.value - exact.value).max(),
        "its bound": found.bellman_error / (1 - DISCOUNT),
        "error in the probabilities": np.abs(
            found.choice_probabilities - exact.choice_probabilities
        ).max(),
    }
print(pd.DataFrame(rows).T.to_csv(index_label="epsilon", float_format="%.2g"), end="")
