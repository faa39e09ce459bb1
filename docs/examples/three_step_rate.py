"""The three-step estimate approaches EL at the rate n**-1.5, and the two-step at 1/n."""

import argparse

import numpy as np
import pandas as pd

import gelmodels as gm


def generate(n, rng):
    """An IV regression with skewed errors, which is where the estimators differ."""
    z = np.column_stack([np.ones(n), rng.standard_normal((n, 3))])
    v, u = rng.standard_normal(n), rng.gamma(4, 0.5, n) - 2
    x = np.column_stack([np.ones(n), z[:, 1:].sum(axis=1) + v])
    return x.sum(axis=1) + u + 0.5 * v, x, z


def distances(data):
    el, model = gm.GELModel(*data).fit(tol=1e-10).params[1], gm.GMMModel(*data)
    return {name: abs(model.fit(method=name).params[1] - el) for name in ("twostep", "threestep")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=400)
    args = parser.parse_args()
    rng, sizes = np.random.default_rng(0), [500, 2000, 8000, 32000]
    medians = [
        pd.DataFrame([distances(generate(n, rng)) for _ in range(args.reps)]).median()
        for n in sizes
    ]
    table = pd.DataFrame(medians, index=sizes)
    table.loc["slope in log n"] = np.polyfit(np.log(sizes), np.log(table), 1)[0]
    print(table.to_csv(index_label="n", float_format="%.3g"), end="")


if __name__ == "__main__":
    main()
