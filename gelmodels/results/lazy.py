"""Implied probabilities of a fit on Dask partitions, which stay lazy."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gelmodels._typing import Array
from gelmodels.discrepancies.base import Discrepancy
from gelmodels.exceptions import import_extra
from gelmodels.inference.distribution import tilt
from gelmodels.inference.moment_fit import MomentFit
from gelmodels.inputs.sample import Sample
from gelmodels.moments.linear import Block
from gelmodels.moments.partitioned import PartitionedMoments
from gelmodels.numerics.dual import probability_ratios, shrink_ratios


class LazyProbabilities:
    """One pass finds their sum and their range; the rows are computed when they are used."""

    def __init__(self, fit: MomentFit) -> None:
        assert isinstance(fit.rows, PartitionedMoments)
        self._dask = import_extra("dask", "dask")
        self._ratios = fit.rows.map(partial(_ratios, fit.params, *tilt(fit)))
        extents = np.array(self._dask.compute(*map(self._dask.delayed(_extent), self._ratios)))
        self._lengths, self._total = extents[:, 0].astype(int), extents[:, 1].sum()
        self.range = [extents[:, 2].min() / self._total, extents[:, 3].max() / self._total]

    def collection(self, sample: Sample, shrink: bool) -> Any:
        n_rows = self._lengths.sum()
        # Shrinkage is affine, so its effect on the least ratio and on 0 and 1 describes it.
        _, offset, unit = shrink_ratios(np.array([n_rows * self.range[0] if shrink else 0, 0, 1]))
        parts = [part * ((unit - offset) / self._total) + offset / n_rows for part in self._ratios]
        if not sample.labelled:
            array = import_extra("dask.array", "dask")
            pairs = zip(parts, self._lengths.tolist(), strict=True)
            return array.concatenate([array.from_delayed(part, (n,), float) for part, n in pairs])
        assert sample.partitions is not None
        series = list(map(self._dask.delayed(_labelled), parts, sample.partitions))
        return import_extra("dask.dataframe", "dask").from_delayed(series, verify_meta=False)


def _ratios(params: Array, discrepancy: Discrepancy, multipliers: Array, block: Block) -> Array:
    if not block.n_rows:
        return np.empty(0)
    return probability_ratios(block.values(params), multipliers[None], discrepancy)[0]


def _extent(ratios: Array) -> list[float]:
    return [len(ratios), ratios.sum(), ratios.min(initial=np.inf), ratios.max(initial=-np.inf)]


def _labelled(probabilities: Array, sample: Sample) -> pd.Series:
    return pd.Series(probabilities, index=sample.rows.labels)
