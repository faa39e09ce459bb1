"""Rust's bus-engine problem, on a simulated fleet (RC = 9, theta1 = 3.5) or on a CSV file."""

import argparse

import pandas as pd

from gelmodels.dynamic import EngineReplacementModel, ExactBellman, KernelBellman

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="columns bus, mileage and replaced, in month order")
parser.add_argument("--discount", type=float, default=0.98)
args = parser.parse_args()

if args.path is None:
    fleet = EngineReplacementModel.simulate([9, 3.5], 60, 120, discount=args.discount, rng=0)
else:
    fleet = pd.read_csv(args.path)
for column in ("bus", "mileage", "replaced"):
    if column not in fleet:
        parser.error(f"{args.path} has no column {column!r}; it has {list(fleet)}")

rows = {}
solvers = {"exact": ExactBellman()} | {
    f"kernel, epsilon {e}": KernelBellman(e) for e in (0.005, 0.0005)
}
for name, solver in solvers.items():
    model = EngineReplacementModel(
        fleet["replaced"], fleet["mileage"], fleet["bus"], discount=args.discount, solver=solver
    )
    res = model.fit()
    half_price = res.choice_probabilities({"RC": res.params["RC"] / 2})
    rows[name] = {
        **res.params,
        **res.bse.add_prefix("se "),
        "P(replace) at 200,000 miles": res.solution.choice_probabilities[40, 1],
        "at half the price": half_price[40, 1],
    }
print(pd.DataFrame(rows).T.to_csv(index_label="solver", float_format="%.3f"), end="")
