"""Design matrices from patsy terms, in a form that can be stored and applied to new data."""

import importlib
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gelmodels._typing import Array
from gelmodels.exceptions import listing
from gelmodels.inputs.columns import Table, is_missing, missing_rows, refuse_missing
from gelmodels.inputs.design_state import info_from_state, info_state
from gelmodels.inputs.frames import as_frame, find_label, get_column, no_such_column
from gelmodels.inputs.variables import Usage, find_variables, is_builtin, prepare

Columns = dict[str, pd.Series]


@dataclass(frozen=True)
class Scope:
    """The variables of some terms: those that are data, and the functions and constants."""

    usages: dict[str, Usage]
    namespace: dict[str, Any]

    @classmethod
    def find(
        cls, codes: Iterable[str], labels: pd.Index, n_rows: int | None, caller: Mapping[str, Any]
    ) -> tuple["Scope", dict[str, Any]]:
        """Resolve names in the data, then in the caller's frame, which may hold columns too."""
        usages, called = find_variables(codes)
        # In a formula, C, I and Q are syntax, whatever the caller uses those letters for.
        namespace = {n: caller[n] for n in called - {"C", "I", "Q"} if callable(caller.get(n))}
        data, outside = {}, {}
        for name, usage in usages.items():
            value = caller.get(name, np if name == "np" else None)
            if find_label(labels, name) is not None:
                data[name] = usage
            elif isinstance(value, np.ndarray | pd.Series) and value.shape == (n_rows,):
                data[name], outside[name] = usage, value
            elif value is not None:
                namespace[name] = value
            elif not is_builtin(name) or not usage.exact:
                raise no_such_column(labels, name)
        return cls(data, namespace), outside

    def environment(self) -> patsy.EvalEnvironment:
        return patsy.EvalEnvironment([self.namespace, vars(patsy.builtins)])

    def missing(self, frame: pd.DataFrame, missing: str) -> Array:
        """Mark rows to drop first: one NaN would spoil all of ``center(x)`` or ``bs(x)``."""
        masks = {name: is_missing(get_column(frame, name)) for name in self.usages}
        refuse_missing(masks, missing)
        return np.any([np.zeros(len(frame), dtype=bool), *masks.values()], axis=0)

    def columns(self, frame: pd.DataFrame, kept: Array) -> Columns:
        return {
            name: prepare(get_column(frame, name)[kept], name, usage)
            for name, usage in self.usages.items()
        }


@dataclass(frozen=True)
class Design:
    """One matrix of a formula."""

    info: patsy.DesignInfo
    scope: Scope

    @property
    def names(self) -> list[str]:
        return list(self.info.column_names)

    def apply(self, data: Any) -> Table:
        """Build the matrix for new data. Rows with missing values are NaN."""
        frame = as_frame(data)
        kept = ~self.scope.missing(frame, "drop")
        matrix = np.full((len(frame), len(self.names)), np.nan)
        if kept.any():
            columns = {
                name: column.astype(object) if column.dtype == "category" else column
                for name, column in self.scope.columns(frame, kept).items()
            }
            (built,), dropped = build_matrices([self], columns, int(kept.sum()), "drop")
            matrix[np.flatnonzero(kept)[~dropped]] = built
        return Table(matrix, self.names, frame.index)

    def __reduce__(self) -> tuple[Any, ...]:
        return Design.from_state, (self.state(),)

    def state(self) -> dict[str, Any]:
        usages = {name: tuple(usage) for name, usage in self.scope.usages.items()}
        known = self.scope.namespace
        modules = {name: v.__name__ for name, v in known.items() if isinstance(v, ModuleType)}
        others = {name: value for name, value in known.items() if name not in modules}
        return {"usages": usages, "modules": modules, "namespace": others, **info_state(self.info)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Design":
        usages = {name: Usage(*pair) for name, pair in state["usages"].items()}
        namespace = dict(state["namespace"])
        for name, module in state["modules"].items():
            with suppress(ImportError):  # only predicting needs it, and will name it
                namespace[name] = importlib.import_module(module)
        scope = Scope(usages, namespace)
        return cls(info_from_state(state, scope.environment()), scope)


def factor_codes(termlists: Iterable[Sequence[patsy.Term]]) -> list[str]:
    return [factor.code for terms in termlists for term in terms for factor in term.factors]


def make_designs(
    termlists: Sequence[Sequence[patsy.Term]],
    last: Sequence[patsy.Term],
    scope: Scope,
    chunks: Callable[[], Iterable[Columns]],
) -> list[Design]:
    """Learn the coding of several matrices in one pass. The terms in `last` go to the end."""
    with _plain_errors():
        infos = patsy.design_matrix_builders(
            termlists, chunks, scope.environment(), NA_action=_Recorder()
        )
    designs = []
    for info in infos:
        order = [t for t in info.terms if t not in last] + [t for t in last if t in info.terms]
        codings = {term: info.term_codings[term] for term in order}
        names = [name for term in order for name in info.column_names[info.term_slices[term]]]
        used = find_variables(factor_codes([order]))[0]
        usages = {name: usage for name, usage in scope.usages.items() if name in used}
        reordered = patsy.DesignInfo(names, info.factor_infos, OrderedDict(codings))
        designs.append(Design(reordered, Scope(usages, scope.namespace)))
    return designs


def build_matrices(
    designs: Sequence[Design], columns: Columns, n_rows: int, missing: str
) -> tuple[list[Array], Array]:
    """Return the matrices, and a mask of the rows dropped because a term was NaN there."""
    recorder = _Recorder()
    if not any(design.info.factor_infos for design in designs):
        return [np.ones((n_rows, len(d.names))) for d in designs], np.zeros(n_rows, dtype=bool)
    with _plain_errors():
        built = patsy.build_design_matrices([d.info for d in designs], columns, NA_action=recorder)
    refuse_missing(recorder.masks, missing)
    dropped = np.any(list(recorder.masks.values()), axis=0)
    if len(dropped) != n_rows:
        raise ValueError(
            f"The terms {listing(recorder.masks)} have {len(dropped)} rows, and the data in use "
            f"has {n_rows}. Make them columns of the data."
        )
    matrices = [np.asarray(matrix) for matrix in built]
    for design, matrix in zip(designs, matrices, strict=True):
        missing_rows(Table(matrix, design.names, None), "raise")  # finds infinities, as of log(0)
    return matrices, dropped


class _Recorder(patsy.NAAction):
    """Drops the rows where a term is NaN, and remembers which."""

    def __init__(self) -> None:
        super().__init__()
        self.masks: dict[str, Array] = {}

    def handle_NA(self, values: Any, is_NAs: Any, origins: Any) -> Any:
        for number, (mask, origin) in enumerate(zip(is_NAs, origins, strict=True)):
            self.masks[origin.relevant_code() if origin else f"term {number}"] = mask
        return super().handle_NA(values, is_NAs, origins)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Formulas run the user's code, so anything can go wrong; report it as bad input."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"The formula cannot be evaluated: {error}") from error
