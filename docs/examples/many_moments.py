"""GMM's bias grows with the number of moments, and GEL's does not (Imbens and Spady).

The M moments are (v + e1) theta - w, with theta = 0 and each pair (v_j, w_j) correlated c.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import gelmodels as gm

NOBS, CORRELATION = 200, 0.8


def generate(n_moments, rng):
    v, noise = rng.standard_normal((2, NOBS, n_moments))
    w = CORRELATION * v + np.sqrt(1 - CORRELATION**2) * noise
    return v + np.eye(n_moments)[0], w


def moments(params, data):
    return data[0] * params[0] - data[1]


def gmm(data):
    return gm.GMMModel.from_moments(moments, data, ["theta"]).fit()


def el(data):
    return gm.GELModel.from_moments(moments, data, ["theta"]).fit()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=4000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    rows = []
    for m in (1, 5, 10, 20):
        results = gm.monte_carlo(
            partial(generate, m), {"GMM": gmm, "EL": el}, [0], args.reps, m, args.jobs
        )
        found = results.summary_frame().droplevel("parameter")
        predicted = {"GMM": CORRELATION * (m - 2) / NOBS, "EL": -CORRELATION / NOBS}
        for name, row in found.iterrows():
            rows.append(
                [m, name, predicted[name], row["bias"], row["bias_se"], int(row["failures"])]
            )
    table = pd.DataFrame(
        rows, columns=["moments", "estimator", "predicted", "bias", "se", "failures"]
    )
    print(table.to_csv(index=False, float_format="%.4f"), end="")


if __name__ == "__main__":
    main()
