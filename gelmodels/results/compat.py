"""Every difference between statsmodels 0.14 and 0.15 that matters here."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import statsmodels.formula


def attach_design(data: Any, info: Any) -> None:
    """0.14 looks for ``design_info``, and 0.15 for ``model_spec``."""
    data.design_info = data.model_spec = info


@contextmanager
def patsy_engine() -> Iterator[None]:
    """Have 0.15 read our designs and restrictions with patsy, whatever its engine is set to."""
    options = getattr(statsmodels.formula, "options", None)
    if options is None or options.formula_engine == "patsy":
        yield
        return
    engine, options.formula_engine = options.formula_engine, "patsy"
    try:
        yield
    finally:
        options.formula_engine = engine
