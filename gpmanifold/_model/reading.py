"""From the arguments of `fit` and `predict` to checked data."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch

from gpmanifold._field.densities.matern import Matern
from gpmanifold._inputs import list_rows, read_column, read_each, refuse_rows, require_finite, warn
from gpmanifold._laplacian.laplacian import domain_of, metric_of
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._model.axes import Labels, Times
from gpmanifold._model.components import Component, Placement, Values
from gpmanifold._model.data import Data, Trend
from gpmanifold._model.team import Team
from gpmanifold._model.terms import Groups, Term
from gpmanifold._tables.encoding import Encoding
from gpmanifold._tables.levels import Levels
from gpmanifold._tables.table import Table, column_names


@dataclass(frozen=True)
class Columns:
    """How new rows are read. On a bare domain `x` is the points alone, and a frame of them had the `coordinates`."""

    is_bare: bool
    coordinates: list[str] | None
    encoding: Encoding
    extras: dict[str, str]  # The columns that were named as the offset, the exposure and so on.


def read_terms(domain: Any) -> dict[str, Term | Groups] | None:
    """None for a bare Mesh or Laplacian."""
    if isinstance(domain, Term | Groups):
        return {"": domain}
    if isinstance(domain, list | tuple) and any(isinstance(term, Term | Groups) for term in domain):
        raise ValueError('Several terms need names: give `domain` as a dict, such as {"space": Term(...), ...}.')
    if not isinstance(domain, Mapping):
        return None
    for name, term in domain.items():
        if not (isinstance(name, str) and name and "." not in name):
            raise ValueError(f"The names of the terms in `domain` must be text without a dot, not {name!r}.")
        if not isinstance(term, Term | Groups):
            raise ValueError(f"`domain[{name!r}]` must be a Term or Groups, not a {type(term).__name__}.")
    if not domain:
        raise ValueError("`domain` has no terms. Give at least one `Term` or `Groups`.")
    return dict(domain)


def start_values(terms: list[tuple[Any, Any]]) -> list[Values]:
    """From each term's domain and density: float64 copies of the modules, shared as the originals are."""
    memo: dict = {}

    def own(module: Any) -> Any:
        module = copy.deepcopy(module, memo)
        return module.to("cpu", torch.float64) if isinstance(module, torch.nn.Module) else module

    densities = [Matern() if density is None else density for _, density in terms]
    return [
        Values() if domain is None else Values(1.0, own(density), own(metric_of(domain)))
        for (domain, _), density in zip(terms, densities, strict=True)
    ]


def column(value: Any, name: str, table: Table | None) -> Any:
    """The value, or the column that it names."""
    if not isinstance(value, str):
        return value
    if table is None:
        raise ValueError(f"`{name}` can only name a column if `domain` is a Term or a dict of terms. Pass its values.")
    return table.numbers(value)


def covariate_columns(covariates: Any, table: Table | None) -> Any:
    names = [covariates] if isinstance(covariates, str) else covariates
    listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if table is None or not listed or (len(names) == len(table) and not set(names) & set(table.names)):
        return covariates
    return table.select(names) if names else None


def read_offset(offset: Any, count: int) -> np.ndarray:
    offset = read_each(0.0 if offset is None else offset, "offset", count)
    require_finite(offset, "offset")
    return offset


def read_known_noise(known_noise: Any, likelihood: Likelihood, rows: np.ndarray) -> np.ndarray:
    if known_noise is not None and likelihood.name != "gaussian":
        raise ValueError(f'`known_noise` needs likelihood="gaussian", not the {likelihood.name} likelihood.')
    noise = read_each(0.0 if known_noise is None else known_noise, "known_noise", len(rows))
    wrong = rows & ~((noise >= 0) & np.isfinite(noise))
    refuse_rows(wrong, "`known_noise` is a variance, but is negative or not finite", "Correct those rows.")
    return noise


def _components(terms: dict[str, Term | Groups], table: Table, rows: np.ndarray) -> list[Component]:
    components, domains = [], {id(term.domain): term.domain for term in terms.values() if isinstance(term, Term)}
    shared = {key: domain_of(domain) for key, domain in domains.items()}
    for name, term in terms.items():
        if isinstance(term, Groups):
            components.append(Component(name, None, Labels.learn(table, term.at, rows), by=term.by))
            continue
        axis: Labels | Times | None = None
        if term.over is not None and term.dynamics == "independent":
            axis = Labels.learn(table, term.over, rows)
        elif term.over is not None:
            axis = Times.learn(table, term.over, rows, term.dynamics == "walk")
        reach = None if term.max_distance is None else float(term.max_distance)
        components.append(Component(name, shared[id(term.domain)], axis, term.at, term.by, term.inputs, reach))
    return components


def _split(component: Component, team: Team) -> Component:
    """The component as one process of a team holds it."""
    axis = component.axis
    if not isinstance(axis, Labels):
        raise ValueError(
            f"With `process_group`, every term must split into independent replicates, and {component.name!r} "
            'does not. Give it `over` with dynamics="independent", or fit in one process.'
        )
    others = [levels for rank, levels in enumerate(team.gather(axis.levels)) if rank != team.rank]
    elsewhere = reduce(Levels.union, others, Levels(()))
    if both := set(axis.levels.keys) & set(elsewhere.keys):
        raise ValueError(
            f"The values {sorted(map(str, both))[:5]} of `x[{axis.column!r}]` occur in several processes. Keep all the "
            "rows of a replicate in one, and give different replicates different labels."
        )
    return replace(component, axis=replace(axis, elsewhere=elsewhere))


def read_data(
    model: Component | dict[str, Term | Groups],
    x: Any,
    y: Any,
    covariates: Any,
    extras: dict[str, Any],
    likelihood: Likelihood,
    intercept: bool,
    team: Team,
) -> tuple[Data, Columns]:
    """`model` is the terms, or the one component of a bare domain."""
    table = None if isinstance(model, Component) else Table(x)
    if table is None and isinstance(y, str):
        raise ValueError(
            "`y` can only name a column if `domain` is a Term or a dict of terms. In place of the mesh, give "
            "`Term(mesh, at=[the columns of coordinates])`."
        )
    located = model.locate(x) if isinstance(model, Component) else None
    count = len(table if located is None else located)  # type: ignore[arg-type]
    given = {name: column(value, name, table) for name, value in extras.items()}
    y = read_column(column(y, "y", table), "y", count)
    response, rows = likelihood.read(y, given["exposure"], given["trials"])
    offset, noise = read_offset(given["offset"], count), read_known_noise(given["known_noise"], likelihood, rows)
    if rows.sum() < 2:
        raise ValueError(f"`y` has {rows.sum()} values that are not NaN. A fit needs at least two.")
    if (missing := np.isnan(y)).any():
        warn(f"`y` is NaN in {missing.sum()} of {count} rows ({list_rows(np.flatnonzero(missing))}): left out.")
    if isinstance(model, Component):
        components, placements = [model], [Placement(located, None, None)]
    else:
        assert table is not None
        components = _components(model, table, rows)
        placements = [component.place(table) for component in components]
    if team.is_distributed:
        components = [_split(component, team) for component in components]
    covariates = covariate_columns(covariates, table)
    encoding = Encoding.learn(covariates, numeric_text=table is None, every_level=not intercept, rows=rows)
    encoding = reduce(Encoding.union, team.gather(encoding))
    matrix, kept = encoding.matrix(covariates, count, rows=rows), np.flatnonzero(rows)
    data = Data(
        tuple(components),
        tuple(placement if rows.all() else placement.at(kept) for placement in placements),
        response.at(kept),
        torch.from_numpy(offset[kept]),
        torch.from_numpy(noise[kept]),
        matrix,
        Trend.learn(matrix, intercept, team),
    )
    named = {name: value for name, value in extras.items() if isinstance(value, str)}
    return data, Columns(table is None, column_names(x) if table is None else None, encoding, named)
