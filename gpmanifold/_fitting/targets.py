"""Reading the rows at which a fit is asked to predict."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._fitting.record import Record
from gpmanifold._inputs import require_choice, warn
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Unseen
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._model.reading import column, covariate_columns, read_known_noise, read_offset
from gpmanifold._model.state import State
from gpmanifold._tables.encoding import in_fitted_order
from gpmanifold._tables.table import Table


class Targets(NamedTuple):
    """A linear predictor at new rows. Without the trend, the design and the offset are 0."""

    sites: StackSites
    unseen: list[Unseen]
    design: Tensor
    offset: Tensor


class Request:
    """The arguments of `predict` or `sample`, checked. The extras are arrays, or None if they were not given."""

    def __init__(self, record: Record, x: Any, covariates: Any, terms: Any, scale: str, **extras: Any) -> None:
        data, columns, likelihood = record.data, record.columns, record.state.likelihood
        self._components, names = data.components, [component.name for component in data.components]
        require_choice(scale, "scale", ("link", "response"))
        self._chosen = names if terms is None else [terms] if isinstance(terms, str) else list(terms)
        if terms is not None and (not all(name in names for name in self._chosen) or not all(names)):
            known = names if all(names) else "unnamed. Fit a dict of terms"
            raise ValueError(f"`terms` names {self._chosen}, but this fit's terms are {known}.")
        if terms is not None and scale == "response":
            raise ValueError('`terms` gives a part of the linear predictor, which has no scale="response".')
        self._table = table = None if columns.is_bare else Table(x)
        if table is not None:
            needed = [each.axis.column for each in data.components if each.axis and each.name in self._chosen]
            if terms is None and covariates is None:
                needed += columns.encoding.columns or []
            if absent := [label for label in dict.fromkeys(needed) if label not in table]:
                raise ValueError(
                    f"`x` has no column {' or '.join(map(repr, absent))}. Its columns are {table.names}. Add the "
                    "values to predict for: one that is the same in all rows will do, and a group or time may be new."
                )
        else:
            self._sites = StackSites([data.components[0].locate(in_fitted_order(x, columns.coordinates))])
        self.count = count = len(self._sites if table is None else table)
        for name, value in extras.items():
            default = columns.extras.get(name)
            extras[name] = column(
                default if value is None and table is not None and default in table else value, name, table
            )
        self.exposure, self.trials, self.known_noise = (
            extras.get(name) for name in ("exposure", "trials", "known_noise")
        )
        sizes = likelihood.read_sizes(self.exposure, self.trials, count)
        self.exposure, self.trials = (
            None if given is None else torch.from_numpy(size)
            for given, size in zip((self.exposure, self.trials), sizes, strict=True)
        )
        if self.known_noise is not None:
            self.known_noise = torch.from_numpy(read_known_noise(self.known_noise, likelihood, np.ones(count, bool)))
        self._design, self._offset = data.design.new_zeros(count, data.design.shape[1]), data.offset.new_zeros(count)
        if terms is None:
            if covariates is None and table is not None and columns.encoding.columns:
                covariates = table.select(columns.encoding.columns)
            self._design = data.trend.design(columns.encoding.matrix(covariate_columns(covariates, table), count))
            self._offset = torch.from_numpy(read_offset(extras["offset"], count))
        self._still: dict[int, Any] = {}

    def targets(self, state: State, prior: Stack) -> Targets:
        """For these parameters, on which the mix of fitted times that makes a new one depends."""
        if self._table is None:
            return Targets(self._sites, [], self._design, self._offset)
        parts: list[tuple[Sites, Unseen | None]] = []
        for term, (component, values, latent) in enumerate(
            zip(self._components, state.terms, prior.terms, strict=True)
        ):
            if component.name not in self._chosen:
                parts.append((component.nowhere(self.count, latent), None))
                continue
            if term not in self._still:
                self._still[term] = component.read(self._table)
            space, by = self._still[term]
            parts.append(component.targets(self._table, space, by, values, latent))
        sites, unseen = zip(*parts, strict=True)
        return Targets(StackSites(sites), [each for each in unseen if each is not None], self._design, self._offset)


def extra_noise(record: Record, request: Request, noise: bool) -> Tensor | float:
    """The known part of a new observation's noise."""
    if noise and request.known_noise is None and record.data.known_noise.any():
        warn("The fit had `known_noise`, but this prediction adds only the fitted noise. Pass `known_noise` here too.")
    return request.known_noise if noise and request.known_noise is not None else 0.0
