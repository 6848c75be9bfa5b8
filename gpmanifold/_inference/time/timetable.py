"""Seeing sites as cells of a table of times × places."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.product import ProductSites, jointly_distinct
from gpmanifold._latent.stack import StackSites

# An emptier table is not worth its empty cells, which cost as much as the filled ones.
LEAST_FILLED_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Timetable:
    """Site i is at time `when[i]` and place `where[i]`. A term that has no times has None for them.

    The times are in the order of the first term that has any.
    """

    times: list[Sites | None]
    places: list[Sites]
    when: np.ndarray
    where: np.ndarray

    @classmethod
    def of(cls, sites: StackSites) -> "Timetable":
        times = [part.time if isinstance(part, ProductSites) else None for part in sites.parts]
        places = [part.space if isinstance(part, ProductSites) else part for part in sites.parts]
        moving = [part for part in times if part is not None]
        first_times, when = jointly_distinct(moving)
        first_places, where = jointly_distinct(places)
        matrix = moving[0].matrix
        order = np.argsort(np.append(matrix.columns, 0)[matrix.indptr[first_times]], kind="stable")
        return cls(
            [None if part is None else part[first_times[order]] for part in times],
            [part[first_places] for part in places],
            np.argsort(order)[when],
            where,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return next(len(part) for part in self.times if part is not None), len(self.places[0])

    @property
    def moving(self) -> list[int]:
        """The terms that have times."""
        return [term for term, part in enumerate(self.times) if part is not None]

    @cached_property
    def cells(self) -> np.ndarray:
        return self.when * self.shape[1] + self.where

    @cached_property
    def is_table(self) -> bool:
        """Whether no cell has two sites, and a good share of the cells have one."""
        times, places = self.shape
        is_filled = times * places * LEAST_FILLED_SHARE <= len(self.when)
        return times > 1 and is_filled and np.bincount(self.cells).max() == 1

    @property
    def gap_count(self) -> int:
        return self.shape[0] * self.shape[1] - len(self.when)

    @cached_property
    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The time and the place of each empty cell, sorted by time."""
        times, places = self.shape
        return np.divmod(np.flatnonzero(np.bincount(self.cells, minlength=times * places) == 0), places)

    @cached_property
    def all_cells(self) -> StackSites:
        """The sites of every cell, filled or not, time by time."""
        when, where = np.divmod(np.arange(self.shape[0] * self.shape[1]), self.shape[1])
        return StackSites(
            [
                places[where] if times is None else ProductSites(times[when], places[where])
                for times, places in zip(self.times, self.places, strict=True)
            ]
        )

    def by_place(self, values: Tensor) -> Tensor | None:
        """Values at the sites as one for each place, or None if they change in time."""
        table = values.new_empty(self.shape[1])
        table[self.where] = values
        return table if (table[self.where] == values).all() else None

    def table(self, columns: Tensor) -> Tensor:
        """Columns at the sites as (times, places, k), with zeros in the empty cells."""
        table = columns.new_zeros(self.shape[0] * self.shape[1], columns.shape[1])
        table[self.cells] = columns
        return table.reshape(*self.shape, columns.shape[1])

    def columns(self, table: Tensor) -> Tensor:
        """The inverse of `table`."""
        return table.flatten(-3, -2)[..., self.cells, :]
