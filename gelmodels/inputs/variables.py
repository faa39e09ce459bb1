"""Find the variables that a formula uses, and make them fit for patsy."""

import ast
import builtins
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins
from pandas.api import types

from gelmodels.exceptions import listing
from gelmodels.inputs.columns import (
    Table,
    as_numbers,
    holds_numbers,
    is_text,
    missing_rows,
    refuse_numbers_as_text,
)

_NEIGHBOUR_METHODS = {
    "shift",
    "diff",
    "pct_change",
    "rolling",
    "expanding",
    "ewm",
    "cumsum",
    "roll",
}


class Usage(NamedTuple):
    exact: bool  # used somewhere that needs its own type, as in C(x), a & b or x == "a"
    loose: bool  # used somewhere as a plain term or in arithmetic


def find_variables(codes: Iterable[str]) -> tuple[dict[str, Usage], set[str]]:
    """Return how each name in the factors' code is used, and the names that are called."""
    usages: dict[str, Usage] = {}
    called: set[str] = set()
    for tree in _trees(codes):
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                called.add(node.func.id)
        for name, exact in _names(tree, False, False):
            known = usages.get(name, Usage(False, False))
            usages[name] = Usage(known.exact or exact, known.loose or not exact)
    return usages, called


def is_builtin(name: str) -> bool:
    return name in patsy.builtins.__all__ or hasattr(builtins, name)


def uses_neighbouring_rows(codes: Iterable[str]) -> bool:
    nodes = (node for tree in _trees(codes) for node in ast.walk(tree))
    return any(isinstance(n, ast.Attribute) and n.attr in _NEIGHBOUR_METHODS for n in nodes)


def _trees(codes: Iterable[str]) -> Iterator[ast.AST]:
    for code in codes:
        try:
            yield ast.parse(code, mode="eval").body
        except SyntaxError:
            raise ValueError(
                f'The term {code!r} is not a Python expression. Write an odd name as Q("odd name").'
            ) from None


def _names(node: ast.AST, exact: bool, categorical: bool) -> Iterator[tuple[str, bool]]:
    if isinstance(node, ast.Name):
        yield node.id, exact or categorical
        return
    children: Iterable[ast.AST] = ast.iter_child_nodes(node)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            yield str(node.args[0].value), exact or categorical
            return
        categorical = categorical or node.func.id == "C"
        children = [*node.args, *node.keywords]
    operator = getattr(node, "op", None)
    compares_text = isinstance(node, ast.Compare) and any(
        isinstance(side, ast.Constant) and isinstance(side.value, str) for side in ast.walk(node)
    )
    needs_type = (
        compares_text
        or isinstance(node, ast.Attribute | ast.Subscript)
        or isinstance(operator, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
    )
    for child in children:
        yield from _names(child, needs_type, categorical)


def prepare(column: pd.Series, name: str, usage: Usage) -> pd.Series:
    """Convert a column without missing values to a type that patsy reads as the user means it.

    Integers and booleans become floats where they can: the squares of integers overflow,
    and booleans do not add.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if holds_numbers(column):
        numbers = as_numbers(column, name)
        missing_rows(Table(numbers[:, None], [name], None), "raise")  # finds infinities
        dtype = column.infer_objects().dtype
        if usage.exact and types.is_bool_dtype(dtype):
            numbers = numbers.astype(bool)
        elif usage.exact and types.is_integer_dtype(dtype):
            numbers = column.to_numpy(dtype=np.int64)
        return pd.Series(numbers, index=column.index, name=name)
    if not is_text(column):
        if usage.loose:
            as_numbers(column, name)  # raises, naming the type
        return column
    if usage.loose:
        refuse_numbers_as_text(column, name)
    _refuse_padded_labels(column, name)
    return column.astype(object)


def _refuse_padded_labels(column: pd.Series, name: str) -> None:
    labels = pd.Series(column.unique(), dtype=object)
    clashing = labels[labels.astype(str).str.strip().duplicated(keep=False)]
    if len(clashing):
        raise ValueError(
            f"Column {name!r} has labels that differ only in padding or type: {listing(clashing)}. "
            "Clean it with .astype(str).str.strip()."
        )
