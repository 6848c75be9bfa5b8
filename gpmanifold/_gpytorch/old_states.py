"""The pickled states of priors and kernels from the release 3cbd266, which held private objects, as plain data."""

from typing import Any

State = dict[str, Any]


def field_options(field: Any) -> State:
    """The arguments of the `Field` that a release pickled whole."""
    old = vars(field)
    return {"domain": old["laplacian"]} | {name: old[name] for name in ("normalize", "tol", "degree")}


def context_options(context: Any) -> State:
    """The arguments, besides its field, of the `Context` that a release pickled whole."""
    old = vars(context)
    return {"inputs": old["inputs"], "max_distance": old["_max_distance"], "solver": vars(old["router"])["solver"]}


def upgraded(state: State) -> State:
    """A prior's or a kernel's state as the release b988e37 wrote it. A newer state comes back unchanged."""
    if hasattr(field := state.get("_field"), "__dict__"):
        return state | {"_field": field_options(field), "metric": None}
    if hasattr(context := state.get("_context"), "__dict__"):
        return state | {"_context": (field_options(vars(context)["field"]), context_options(context)), "metric": None}
    return state
