"""Seeing sites as cells of a table of times × places."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.product import ProductSites
from gpmanifold._latent.stack import StackSites

# An emptier table is not worth its empty cells, which cost as much as the filled ones.
LEAST_FILLED_SHARE = 0.25


class Timetable(NamedTuple):
    """Site i is at time `when[i]` and place `where[i]`. A term that has no times has None for them."""

    times: list[Sites | None]
    places: list[Sites]
    when: np.ndarray
    where: np.ndarray

    @classmethod
    def of(cls, sites: StackSites) -> "Timetable":
        times = [part.time if isinstance(part, ProductSites) else None for part in sites.parts]
        places = [part.space if isinstance(part, ProductSites) else part for part in sites.parts]
        first_times, when = _jointly_distinct([part for part in times if part is not None])
        first_places, where = _jointly_distinct(places)
        return cls(
            [None if part is None else part[first_times] for part in times],
            [part[first_places] for part in places],
            when,
            where,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return next(len(part) for part in self.times if part is not None), len(self.places[0])

    @property
    def moving(self) -> list[int]:
        """The terms that have times."""
        return [term for term, part in enumerate(self.times) if part is not None]

    def is_grid(self) -> bool:
        """Whether no cell has two sites, and a good share of the cells have one."""
        times, places = self.shape
        return (
            times > 1 and times * places * LEAST_FILLED_SHARE <= len(self.when) and np.bincount(self.cells).max() == 1
        )

    @property
    def cells(self) -> np.ndarray:
        return self.when * self.shape[1] + self.where

    def by_place(self, values: Tensor) -> Tensor | None:
        """Values at the sites as one for each place, unless they change in time."""
        table = values.new_empty(self.shape[1])
        table[self.where] = values
        return table if (table[self.where] == values).all() else None

    def table(self, columns: Tensor) -> Tensor:
        """(times, places, k), with zeros in the empty cells."""
        table = columns.new_zeros(self.shape[0] * self.shape[1], columns.shape[1])
        table[self.cells] = columns
        return table.reshape(*self.shape, columns.shape[1])

    def columns(self, table: Tensor) -> Tensor:
        return table.flatten(-3, -2)[..., self.cells, :]


def _jointly_distinct(parts: list[Sites]) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct combination of rows first stands, and each row's number among those."""
    numbers = np.zeros(len(parts[0]), dtype=np.int64)
    for part in parts:
        _, firsts, numbers = np.unique(numbers * len(part) + part.distinct[1], return_index=True, return_inverse=True)
    return firsts, numbers
