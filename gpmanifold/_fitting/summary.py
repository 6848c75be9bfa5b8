"""A fit as a table, for a person to read."""

from typing import Any

import numpy as np

from gpmanifold._fitting.record import Record
from gpmanifold._model.axes import Labels
from gpmanifold._model.components import Component, Values
from gpmanifold._model.state import by_name, list_parameters


def coefficient_names(record: Record) -> list[str]:
    return ["intercept"] * record.data.trend.intercept + record.columns.encoding.names


def _describe(component: Component, values: Values) -> str:
    axis, by = component.axis, "" if component.by is None else f" times {component.by}"
    if component.domain is None:
        return f"{len(axis):,} groups of {axis.column}{by}"  # type: ignore[arg-type, union-attr]
    metric = "" if values.metric is None else f" with {type(values.metric).__name__}"
    text = f"{type(values.density).__name__} field{metric} on {component.domain.size:,} basis functions{by}"
    if axis is None:
        return text
    tie = "independent" if isinstance(axis, Labels) else "a random walk" if axis.walks else "AR(1)"
    return f"{text}, {tie} over {len(axis):,} values of {axis.column}"


def summarise(record: Record, route: str) -> str:
    data, estimates, likelihood = record.data, record.estimates, record.state.likelihood
    terms = [_describe(*pair) for pair in zip(data.components, record.state.terms, strict=True)]
    kind = "" if likelihood.name == "gaussian" else f" {likelihood.name}"
    size = f"{len(data):,}{kind} observations{' in this process' * record.options.distributed}, {route} route"
    if data.components[0].name:
        lines = [*(f"{each.name}: {text}" for each, text in zip(data.components, terms, strict=True)), size]
    else:
        lines = [f"{terms[0]}, {size}"]
    error = f" ± {estimates.log_likelihood_error:.2g} (Monte Carlo)" if estimates.log_likelihood_error else ""
    state = "converged" if estimates.converged else "not converged"
    lines.append(f"log-likelihood {estimates.log_likelihood:.2f}{error}{' (Laplace)' * bool(kind)}, {state}")
    errors, named = (
        estimates.standard_errors | estimates.derived_errors,
        by_name(list_parameters(record.state), data.components),
    )
    rows: list[tuple] = [
        (
            f"{name} (smoothness ν)" if one.derived and one.name == "nu" else name,
            one.value,
            errors.get(name, "" if one.derived else "fixed"),
        )
        for name, one in named.items()
    ]
    rows += zip(coefficient_names(record), estimates.coefficients, estimates.coefficient_errors, strict=True)
    return "\n".join(
        [*lines, "", table(("estimate", "std. error"), rows, (5, 2)), *(f"\n{note}" for note in estimates.notes)]
    )


def table(headings: tuple[str, ...], rows: list[tuple], digits: tuple[int, ...]) -> str:
    """Each row is a label, and then text, a number or a vector for each heading."""

    def show(value: Any, digits: int) -> str:
        return value if isinstance(value, str) else " ".join(f"{v:.{digits}g}" for v in np.ravel(np.asarray(value)))

    cells = [("", *headings), *((label, *map(show, values, digits)) for label, *values in rows)]
    width = max(18, *(len(label) for label, *_ in cells))
    return "\n".join(
        (f"{label:<{width}}" + "".join(f" {each:>11}" for each in rest)).rstrip() for label, *rest in cells
    )
