"""How the rows depend on each other, and the view of the moments that allows for it."""

import numpy as np
from scipy import sparse
from scipy.signal import oaconvolve

from gelmodels._typing import Array
from gelmodels.moments.base import Moments, View
from gelmodels.moments.instrumented import Homoskedastic, RegressionMoments
from gelmodels.moments.views import Draws, Mapped

LAG_KERNELS = ("bartlett", "parzen", "qs")


class Dependence:
    """Independent rows. Subclasses group the rows into units that may be treated as such."""

    label = "robust"
    overlap = 1.0
    # Whether the variance is the outer product of the units, as GEL needs.
    has_units = True

    def __init__(self, n_rows: int) -> None:
        self.n_rows = self.n_units = n_rows
        self.options: dict[str, int | str] = {}

    def view(self, moments: Moments) -> Moments:
        return moments

    def collect(self, rows: Array) -> Array:
        return rows

    def spread(self, units: Array) -> Array:
        return units

    def smooth(self, rows: Array) -> Array:
        """Apply the matrix K for which ``a'K b`` estimates the covariance of two totals."""
        return self.overlap * self.spread(self.collect(rows))

    def resampled(self, view: Moments, drawn: Array) -> Moments:
        """Return the moments of a bootstrap sample of the units of `view`."""
        return Mapped(view, Draws(drawn, self.n_units))


class ConstantVariance(Dependence):
    """Independent rows whose residual variance does not depend on the instruments."""

    label = "nonrobust"
    has_units = False

    def view(self, moments: Moments) -> Moments:
        if not isinstance(moments, RegressionMoments):
            raise ValueError(
                'cov_type="nonrobust" needs residuals and instruments, and a moment function '
                'does not tell them apart. Use from_residuals, or cov_type="robust".'
            )
        return Homoskedastic(moments)

    def resampled(self, view: Moments, drawn: Array) -> Moments:
        assert isinstance(view, Homoskedastic)
        return Homoskedastic(view.inner.in_memory().take(drawn))


class _Grouped(Mapped):
    """Groups of rows that add up to the same total as the rows do."""

    def __init__(self, inner: Moments, grouping: Dependence) -> None:
        super().__init__(inner, grouping)
        self.overlap = grouping.overlap

    def total(self, params: Array) -> Array:
        return self.inner.total(params)

    def jacobian(self, params: Array) -> Array:
        return self.inner.jacobian(params)


class _Windowed(_Grouped):
    def variance(self, params: Array, center: bool = False) -> Array:
        if not center:
            return super().variance(params)
        # The windows at the ends are short, so it is the rows that have a common mean.
        values = self.inner.values(params)
        windows = self.row_map.collect(values - values.mean(axis=0))
        return self.overlap * (windows.T @ windows)


class Clusters(Dependence):
    """The units are sums within clusters, coded from 0 up."""

    def __init__(self, codes: Array) -> None:
        super().__init__(len(codes))
        self.codes, self.n_units = codes, int(codes.max()) + 1
        self.label = f"cluster ({self.n_units} groups)"
        entries = (np.ones(self.n_rows), codes, np.arange(self.n_rows + 1))
        self._members = sparse.csc_array(entries, shape=(self.n_units, self.n_rows))

    def view(self, moments: Moments) -> Moments:
        return _Grouped(moments, self)

    def collect(self, rows: Array) -> Array:
        return self._members @ rows

    def spread(self, units: Array) -> Array:
        return units[self.codes]


class Windows(Dependence):
    """The units are moving means, zero-padded: their outer product has Bartlett's weights."""

    def __init__(self, n_rows: int, maxlags: int) -> None:
        super().__init__(n_rows)
        self.label = f"HAC (bartlett, {maxlags} lags)"
        self.options = {"maxlags": maxlags, "kernel": "bartlett"}
        self._length = maxlags + 1
        self.n_units, self.overlap = n_rows + maxlags, float(self._length)

    def view(self, moments: Moments) -> Moments:
        return _Windowed(moments, self)

    def collect(self, rows: Array) -> Array:
        running = np.empty((self.n_units, *rows.shape[1:]))
        np.cumsum(rows, axis=0, out=running[: self.n_rows])
        running[self.n_rows :] = running[self.n_rows - 1]
        return self._differenced(running)

    def spread(self, units: Array) -> Array:
        return self._differenced(np.cumsum(units, axis=0))[self._length - 1 :]

    def _differenced(self, running: Array) -> Array:
        """Turn running totals into the means of the last window."""
        means = running.copy()
        means[self._length :] -= running[: -self._length]
        means /= self._length
        return means


class LagKernel(Dependence):
    """Serial correlation weighted by the Parzen or the quadratic-spectral kernel."""

    has_units = False

    def __init__(self, n_rows: int, maxlags: int, kernel: str) -> None:
        super().__init__(n_rows)
        self.label = f"HAC ({kernel}, {maxlags} lags)"
        self.options = {"maxlags": maxlags, "kernel": kernel}
        if kernel == "parzen" or maxlags == 0:
            x = np.arange(1, maxlags + 1) / (maxlags + 1)
            tail = np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * (1 - x) ** 3)
        else:
            x = 1.2 * np.pi * np.arange(1, n_rows) / maxlags
            tail = 3 * (np.sin(x) / x - np.cos(x)) / x**2
        self._weights = np.concatenate([tail[::-1], [1.0], tail])

    def view(self, moments: Moments) -> Moments:
        return _LongRun(moments, self)

    def smooth(self, rows: Array) -> Array:
        weights = self._weights.reshape(-1, *[1] * (rows.ndim - 1))
        return oaconvolve(rows, weights, mode="same", axes=0)

    def resampled(self, view: Moments, drawn: Array) -> Moments:
        raise ValueError(
            'The bootstrap draws windows of rows, which only kernel="bartlett" has. Refit with it.'
        )


class _LongRun(View):
    def __init__(self, inner: Moments, kernel: LagKernel) -> None:
        super().__init__(inner)
        self._kernel = kernel

    def variance(self, params: Array, center: bool = False) -> Array:
        values = self.values(params)
        if center:
            values = values - values.mean(axis=0)
        variance = values.T @ self._kernel.smooth(values)
        return (variance + variance.T) / 2

    def jacobian_covariance(self, params: Array, multipliers: Array) -> Array:
        weights = self._kernel.smooth(self.values(params) @ multipliers)
        return self.weighted_jacobian(params, weights)


def serial_dependence(n_rows: int, maxlags: int, kernel: str) -> Dependence:
    return Windows(n_rows, maxlags) if kernel == "bartlett" else LagKernel(n_rows, maxlags, kernel)


def automatic_lags(series: Array, kernel: str) -> int:
    """Choose `maxlags` for one series by the plug-in rule of Newey and West (1994)."""
    order, pilot_rate, constant = {
        "bartlett": (1, 2 / 9, 1.1447),
        "parzen": (2, 4 / 25, 2.6614),
        "qs": (2, 2 / 25, 1.3221),
    }[kernel]
    n = len(series)
    series = series - series.mean()
    lags = np.arange(1, min(int(4 * (n / 100) ** pilot_rate), n - 1) + 1)
    covariances = np.array([series[lag:] @ series[:-lag] for lag in lags])
    ratio = 2 * (lags**order) @ covariances / (series @ series + 2 * covariances.sum())
    return int(min(constant * (ratio**2 * n) ** (1 / (2 * order + 1)), n // 4))
