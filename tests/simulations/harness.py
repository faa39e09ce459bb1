"""Replications that count their failures, and the rows that report them."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from gelmodels.numerics.parallel import replicate

SIZE, COVERAGE = (0.03, 0.08), (0.92, 0.97)


def run(trial, reps, n_jobs):
    """Return a frame with a row per replication; one that warned or raised is NaN."""
    return pd.DataFrame(
        replicate(partial(_guarded, trial), reps, 0, n_jobs, False, ""), dtype=float
    )


def _guarded(trial, rng):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            return trial(rng)
    except (ValueError, UserWarning):
        return {}


def row(design, measure, value, outcomes, target=None):
    verdict = ""
    if target is not None:
        verdict = f"{target[0]:g} to {target[1]:g}, " + (
            "met" if target[0] <= value <= target[1] else "MISSED"
        )
    failed = outcomes.isna().any(axis=1).sum()
    return [design, measure, f"{value:.3f}", verdict, len(outcomes), failed]


def rates(design, outcomes, targets):
    """Report each column's mean. `targets` gives the range for those that have one."""
    for measure, value in outcomes.mean().items():
        yield row(design, measure, value, outcomes, targets(measure))


def rejects(test):
    return float(test.pvalue) < 0.05


def covers(results, truth, position=-1):
    low, high = np.asarray(results.conf_int())[position]
    return low <= truth <= high
