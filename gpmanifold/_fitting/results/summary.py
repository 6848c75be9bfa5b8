"""A fit's estimates as columns for a data frame, as text, and as HTML for a notebook."""

import html
import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpmanifold._fitting.record import Record
from gpmanifold._inputs import tail_of
from gpmanifold._model.parameters.names import listed

_NARROWEST_LABELS, _COLUMN_WIDTH = 18, 11  # In characters.


def entry_names(name: str, count: int) -> list[str]:
    """A name for each entry of a parameter."""
    return [name] if count == 1 else [f"{name}[{entry}]" for entry in range(count)]


def as_columns(names: list[str], rows: list[Any]) -> dict[str, Any]:
    """What `table()` returns, from rows of an estimate, its standard error and the ends of its interval."""
    columns = np.array(rows, dtype=float).reshape(len(names), 4).T
    return {"name": names} | dict(zip(("estimate", "standard_error", "lower", "upper"), columns, strict=True))


def estimate_columns(record: Record, level: float) -> dict[str, Any]:
    """What `Fit.table` returns."""
    estimates, score = record.estimates, -float(ndtri(tail_of(level)))
    names, rows, known = [], [], estimates.standard_errors | estimates.derived_errors  # type: ignore[var-annotated]
    for name, parameter in listed(record.parameters).items():
        values = parameter.value.numpy().ravel()
        errors = np.broadcast_to(np.ravel(known.get(name, math.nan)), values.shape)
        lower, upper = parameter.interval(errors, score)
        if name in known:  # An infinite error, or an estimate at the end of its range, leaves the whole range open.
            lower, upper = (
                np.where(np.isnan(lower), parameter.support[0], lower),
                np.where(np.isnan(upper), parameter.support[1], upper),
            )
        names += entry_names(name, len(values))
        rows += zip(values, errors, lower, upper, strict=True)
    for value, error in zip(estimates.coefficients, estimates.coefficient_errors, strict=True):
        rows.append((value, error, value - score * error, value + score * error))
    return as_columns(names + record.data.coefficient_names, rows)


def heading(record: Record, route: str) -> list[str]:
    """The lines that say what was fitted, and how well."""
    data, estimates, state = record.data, record.estimates, record.state
    terms = [term.summary(values) for term, values in zip(data.terms, state.terms, strict=True)]
    counts = [
        f"{len(each.used_rows):,}{'' if likelihood.is_gaussian else f' {likelihood.name}'} observations"
        + (f" of {each.name}" if each.name else "")
        + ("" if likelihood.link_function is likelihood.links[0] else f" ({likelihood.link})")
        for each, likelihood in zip(data.responses, state.likelihoods, strict=True)
    ]
    size = f"{', '.join(counts)}{' in this process' * record.options.distributed}, {route} route"
    if data.terms[0].name:
        lines = [*(f"{term.name}: {text}" for term, text in zip(data.terms, terms, strict=True)), size]
    else:
        lines = [f"{terms[0]}, {size}"]
    error = f" ± {estimates.log_likelihood_error:.2g} (Monte Carlo)" if estimates.log_likelihood_error else ""
    method = " (Laplace)" * (record.mode is not None) + " (REML)" * record.options.reml
    outcome = "converged" if estimates.converged else "not converged"
    return [*lines, f"log-likelihood {estimates.log_likelihood:.2f}{error}{method}, {outcome}"]


def estimate_cells(record: Record) -> list[tuple[str, ...]]:
    """The summary's table, with its headings first."""
    estimates = record.estimates
    rows: list[tuple[str, Any, Any]] = []
    errors = estimates.standard_errors | estimates.derived_errors
    for name, parameter in record.parameters.items():
        error = errors.get(name, "" if parameter.stands_for else "fixed")
        rows.append((parameter.label.format(name), parameter.value, error))
        if name in record.variances_on_mesh:
            rows.append((f"{name} on the mesh", f"{record.variances_on_mesh[name]:.3g}", ""))
    rows += zip(record.data.coefficient_names, estimates.coefficients, estimates.coefficient_errors, strict=True)
    return cells(("estimate", "std. error"), rows, (5, 2))


def cells(headings: tuple[str, ...], rows: list[Any], digits: tuple[int, ...]) -> list[tuple[str, ...]]:
    """A table as text. Each row is a label, and then text, a number or a vector for each heading."""

    def show(value: Any, digits: int) -> str:
        return value if isinstance(value, str) else " ".join(f"{v:.{digits}g}" for v in np.ravel(np.asarray(value)))

    return [("", *headings), *((label, *map(show, values, digits)) for label, *values in rows)]


def as_text(above: list[str], table: list[tuple[str, ...]], below: list[str]) -> str:
    """The lines above, the table, and the paragraphs below."""
    width = max(_NARROWEST_LABELS, *(len(label) for label, *_ in table))
    lines = [
        (f"{label:<{width}}" + "".join(f" {each:>{_COLUMN_WIDTH}}" for each in rest)).rstrip() for label, *rest in table
    ]
    return "\n\n".join(["\n".join(above), "\n".join(lines), *below])


def as_html(above: list[str], table: list[tuple[str, ...]], below: list[str]) -> str:
    """The same for a notebook."""

    def paragraph(text: str) -> str:
        return "<p>" + html.escape(text).replace("\n", "<br>") + "</p>"

    def row(label: str, *values: str, tag: str = "td") -> str:
        rest = "".join(f"<{tag}>{html.escape(value)}</{tag}>" for value in values)
        return f'<tr><th style="text-align: left">{html.escape(label)}</th>{rest}</tr>'

    head, body = row(*table[0], tag="th"), "".join(row(*each) for each in table[1:])
    grid = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    return "<div>" + paragraph("\n".join(above)) + grid + "".join(map(paragraph, below)) + "</div>"
