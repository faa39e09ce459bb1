"""The format of saved results. `docs/contributing.rst` describes it and how to change it."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from gelmodels.inputs.codec import Lost, decode, encode
from gelmodels.inputs.parameters import ConstraintFunction
from gelmodels.inputs.rows import Rows
from gelmodels.inputs.sample import Sample, UserFunction
from gelmodels.inputs.settings import Settings
from gelmodels.moments.constraints import Constraints
from gelmodels.numerics.bounds import Bounds
from gelmodels.numerics.optimize import Search
from gelmodels.results.record import Record

FORMAT_VERSION = 1

# The package's model classes by name. Each enters itself when it is defined.
MODEL_CLASSES: dict[str, Any] = {}


def reduced(results: Any, wrapped: bool) -> tuple[Callable[..., Any], tuple[dict[str, Any]]]:
    """Return what ``__reduce__`` must: a function and the plain data that it restores from."""
    results._remember_all()
    model = results.model
    own = next(kind for kind in type(model).__mro__ if MODEL_CLASSES.get(kind.__name__) is kind)
    sample = model._sample if model._sample.partitions is None else model._sample.stripped()
    contents = {
        "model": own.__name__,
        "subclass": None if own is type(model) else type(model),
        "attributes": model._attributes(),
        "sample": _sample_state(sample),
        "settings": None if not len(sample.rows) else _settings_state(results._settings),
        "record": vars(results._record),
        "remembered": results._remembered,
        "use_t": results.use_t,
    }
    return restore, ({"format": FORMAT_VERSION, "wrapped": wrapped, "contents": encode(contents)},)


def restore(state: dict[str, Any]) -> Any:
    if state["format"] > FORMAT_VERSION:
        raise ValueError(
            f"These results were saved in format {state['format']}, and this version of gelmodels "
            f"reads up to format {FORMAT_VERSION}. Upgrade gelmodels."
        )
    contents = decode(state["contents"])
    subclass, attributes = contents["subclass"], contents["attributes"]
    if isinstance(subclass, Lost):
        subclass, attributes = None, {**attributes, "momcond": subclass}
    kind = subclass or MODEL_CLASSES[contents["model"]]
    model = kind._restored(_sample(contents["sample"]), attributes)
    settings = contents["settings"] and _settings(contents["settings"])
    results = model._results_class(model, Record(**contents["record"]), settings)
    results._remembered = contents["remembered"]
    results.use_t = contents["use_t"]
    return results._wrapped() if state["wrapped"] else results


# Files name this function, so it is found at the top of the package wherever it lives.
restore.__module__, restore.__name__, restore.__qualname__ = "gelmodels", "_restore", "_restore"


def _sample_state(sample: Sample) -> dict[str, Any]:
    state = {field.name: getattr(sample, field.name) for field in fields(sample)}
    del state["partitions"], state["rebuild"]
    state["rows"] = vars(sample.rows)
    state["function"] = sample.function and dict(vars(sample.function))
    if sample.function is not None and sample.function.data is sample.frame:
        del state["function"]["data"]
    return state


def _sample(state: dict[str, Any]) -> Sample:
    function = state["function"] and UserFunction(**{"data": state["frame"], **state["function"]})
    return Sample(**{**state, "rows": Rows(**state["rows"]), "function": function})


def _settings_state(settings: Settings) -> dict[str, Any]:
    search, constraints = settings.search, settings.constraints
    state = {**vars(settings), "search": [*search.bounds, search.maxiter, search.tol]}
    if constraints is not None:
        functions = [vars(function)["func"] for function in constraints.functions]
        state["constraints"] = [constraints.matrix, constraints.constants, functions]
    return state


def _settings(state: dict[str, Any]) -> Settings:
    lower, upper, maxiter, tol = state["search"]
    state = {**state, "search": Search(Bounds(lower, upper), maxiter, tol)}
    if state["constraints"] is not None:
        matrix, constants, functions = state["constraints"]
        state["constraints"] = Constraints(
            matrix, constants, tuple(map(ConstraintFunction, functions))
        )
    return Settings(**state)
