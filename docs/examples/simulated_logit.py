"""A random-coefficient logit by simulated moments: the variance falls to the bound.

A buyer chooses the good with probability E expit(a + (b + 2 e) x), for a standard normal e.
The bound is the variance with the exact probability, found by quadrature.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import gelmodels as gm

NOBS, TRUTH, SPREAD, NAMES = 1000, [0.5, 1.0], 2.0, ["a", "b"]


def generate(rng):
    x, taste = rng.standard_normal((2, NOBS))
    chosen = rng.random(NOBS) < expit(TRUTH[0] + (TRUTH[1] + SPREAD * taste) * x)
    instruments = np.column_stack([np.ones(NOBS), x, np.tanh(x)])
    return {"x": x, "chosen": chosen, "z": instruments, "seed": rng.integers(2**32)}


def moments(params, data, shocks, weights=None):
    probabilities = expit(params[0] + (params[1] + SPREAD * shocks) * data["x"][:, None])
    return data["z"] * (data["chosen"] - np.average(probabilities, 1, weights))[:, None]


def quadrature(params, data, level):
    return moments(params, data, *np.polynomial.hermite_e.hermegauss(level))


def fit(draws, data):
    if draws is None:
        return gm.GMMModel.from_approximation(quadrature, data, 30, NAMES).fit(TRUTH)
    function = gm.simulated(moments, lambda rng, size: rng.standard_normal(size), rng=data["seed"])
    return gm.GMMModel.from_approximation(function, data, draws, NAMES).fit(TRUTH)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    estimators = {f"{draws} draws": partial(fit, draws) for draws in (1, 2, 4, 16)}
    estimators["quadrature"] = partial(fit, None)
    results = gm.monte_carlo(
        generate, estimators, dict(zip(NAMES, TRUTH, strict=True)), args.reps, 0, args.jobs
    )
    variance = results.estimates.xs("b", axis=1, level="parameter").var()
    summary = results.summary_frame().xs("b", level="parameter")
    table = pd.DataFrame(
        {"variance of b": variance, "over the bound": variance / variance["quadrature"]}
    )
    print(table.join(summary[["coverage", "failures"]]).to_csv(float_format="%.3g"), end="")


if __name__ == "__main__":
    main()
