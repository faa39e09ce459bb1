"""Turn the contents of saved results into built-in types, and back.

Pickles of NumPy, pandas and this package's own classes break when their internals move. So
each is stored as a ``(tag, payload)`` pair of plain data. Only the user's own objects are
pickled, by reference, and one that cannot be is replaced by a `Lost`.
"""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from gelmodels.discrepancies import NAMED
from gelmodels.discrepancies.cressie_read import CressieRead
from gelmodels.discrepancies.divergence import FDivergence
from gelmodels.discrepancies.taylor import Taylor
from gelmodels.inputs.design import Design
from gelmodels.moments.approximate import SimulatedMoments

_PLAIN = (type(None), bool, int, float, str, bytes)
_LINKS = {
    getattr(links, name): name
    for name in ("Identity", "Log", "Logit", "Probit", "Cauchy", "CLogLog", "LogLog", "Sqrt")
}


class Lost:
    """Stands for a user's object that could not be saved or found again."""

    def __init__(self, description: str) -> None:
        self.description = description

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(
            f"This needs {self.description}, which is not in the saved results: a lambda or a "
            "nested function cannot be saved, and any other must be importable when the results "
            "are loaded. Fit the model again."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self()


def encode(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.generic) and value.dtype.kind in "biufU" and value.itemsize != 16:
        return value.item()
    for tag, kind, payload, _ in _CODECS:
        if isinstance(value, kind) and (tag not in _EXACT or type(value) is kind):
            return (tag, payload(value))
    if type(value) in _LINKS:
        return ("link", _LINKS[type(value)])
    for name, discrepancy in NAMED.items():
        if value is discrepancy:
            return ("discrepancy", name)
    description = repr(getattr(value, "__qualname__", type(value).__qualname__))
    try:
        return ("pickle", (description, pickle.dumps(value, protocol=4)))
    except Exception:  # pickle raises whatever the object's own code does
        return ("lost", description)


def decode(stored: Any) -> Any:
    return stored if type(stored) in _PLAIN else _DECODERS[stored[0]](stored[1])


def _each(function: Callable[[Any], Any], values: Any) -> list[Any]:
    return [function(value) for value in values]


def _fields(*names: str) -> Callable[[Any], list[Any]]:
    return lambda value: [encode(getattr(value, name)) for name in names]


def _calling(constructor: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda payload: constructor(*_each(decode, payload))


def _array_payload(array: Any) -> Any:
    if array.dtype == object:
        return ("O", array.shape, _each(encode, array.ravel()))
    array = array.astype(float) if array.dtype == np.longdouble else array
    return (
        array.dtype.descr if array.dtype.names else array.dtype.str,
        array.shape,
        array.tobytes(),
    )


def _array(payload: Any) -> Any:
    dtype, shape, data = payload
    if dtype == "O":
        return np.fromiter(map(decode, data), dtype=object, count=len(data)).reshape(shape)
    return np.frombuffer(data, dtype=dtype).reshape(shape).copy()


def _column_payload(column: Any) -> Any:
    """Store the values of a pandas index or series, with their type."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        parts = [column.array.codes, dtype.categories, bool(dtype.ordered)]
        return ("category", _each(encode, parts))
    if isinstance(dtype, pd.PeriodDtype):
        return ("period", _each(encode, [column.array.asi8, str(dtype)]))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return ("zoned", _each(encode, [column.array.tz_convert(None).to_numpy(), str(dtype.tz)]))
    if isinstance(dtype, np.dtype):
        return ("numpy", [encode(column.to_numpy())])
    return ("extension", _each(encode, [column.to_numpy(dtype=object, na_value=None), str(dtype)]))


def _column(payload: Any) -> Any:
    kind, parts = payload[0], _each(decode, payload[1])
    if kind == "category":
        return pd.Categorical.from_codes(*parts)
    if kind == "period":
        return pd.arrays.PeriodArray(parts[0], dtype=parts[1])
    if kind == "zoned":
        return pd.DatetimeIndex(parts[0]).tz_localize("UTC").tz_convert(parts[1]).array
    if kind == "extension" and parts[1] != "str":  # "str" would spell out None in pandas 2
        try:
            return pd.array(parts[0], dtype=parts[1])
        except (TypeError, ImportError, NotImplementedError):
            pass
    return parts[0]


def _index(payload: Any) -> pd.Index:
    values, name, frequency = payload
    index = pd.Index(_column(values), name=decode(name), tupleize_cols=False)
    if frequency and isinstance(index, pd.DatetimeIndex):
        with contextlib.suppress(ValueError):  # pandas renames frequencies between versions
            return pd.DatetimeIndex(index, freq=frequency)
    return index


def _frame(payload: Any) -> pd.DataFrame:
    index, labels, columns = payload
    frame = pd.DataFrame(dict(enumerate(map(_column, columns))), index=decode(index))
    return frame.set_axis(decode(labels), axis=1)


def _range(start: int, stop: int, step: int, name: Any) -> pd.RangeIndex:
    return pd.RangeIndex(start, stop, step, name=name)


def _unpickle(payload: Any) -> Any:
    try:
        return pickle.loads(payload[1])
    except Exception:  # the user's module may be gone, or fail on import
        return Lost(payload[0])


def _divergence(payload: Any) -> Any:
    functions = _each(decode, payload)
    lost = [function for function in functions if isinstance(function, Lost)]
    return lost[0] if lost else FDivergence(*functions)


_CODECS: list[tuple[str, Any, Callable[[Any], Any], Callable[[Any], Any]]] = [
    ("list", list, lambda v: _each(encode, v), lambda p: _each(decode, p)),
    ("tuple", tuple, lambda v: _each(encode, v), lambda p: tuple(_each(decode, p))),
    (
        "dict",
        dict,
        lambda v: [_each(encode, item) for item in v.items()],
        lambda p: dict(_each(decode, item) for item in p),
    ),
    ("array", np.ndarray, _array_payload, _array),
    ("range", pd.RangeIndex, _fields("start", "stop", "step", "name"), _calling(_range)),
    (
        "multiindex",
        pd.MultiIndex,
        lambda v: [encode(v.get_level_values(level)) for level in range(v.nlevels)],
        lambda p: pd.MultiIndex.from_arrays(_each(decode, p)),
    ),
    (
        "index",
        pd.Index,
        lambda v: (_column_payload(v), encode(v.name), getattr(v, "freqstr", None)),
        _index,
    ),
    (
        "series",
        pd.Series,
        lambda v: (_column_payload(v), encode(v.index), encode(v.name)),
        lambda p: pd.Series(_column(p[0]), index=decode(p[1]), name=decode(p[2])),
    ),
    (
        "frame",
        pd.DataFrame,
        lambda v: (encode(v.index), encode(v.columns), [_column_payload(c) for _, c in v.items()]),
        _frame,
    ),
    ("interval", pd.Interval, _fields("left", "right", "closed"), _calling(pd.Interval)),
    ("design", Design, lambda v: encode(v.state()), lambda p: Design.from_state(decode(p))),
    ("cressie_read", CressieRead, _fields("gamma"), _calling(CressieRead)),
    ("taylor", Taylor, _fields("family", "degree"), _calling(Taylor)),
    ("divergence", FDivergence, lambda v: _each(encode, v._functions), _divergence),
    (
        "simulated",
        SimulatedMoments,
        _fields("func", "sampler", "entropy"),
        _calling(SimulatedMoments),
    ),
    ("lost", Lost, lambda v: v.description, Lost),
]
# A user's subclass of one of these is the user's own object.
_EXACT = {"list", "tuple", "dict", "cressie_read", "taylor", "divergence"}
_DECODERS: dict[str, Callable[[Any], Any]] = {
    **{tag: decoder for tag, _, _, decoder in _CODECS},
    "link": lambda name: getattr(links, name)(),
    "discrepancy": NAMED.__getitem__,
    "pickle": _unpickle,
}
