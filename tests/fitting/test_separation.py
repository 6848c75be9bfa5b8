"""Separation is found exactly, in one process or in several."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import linprog

from gpmanifold._model.ranks import Ranks
from gpmanifold._model.separation import separate
from gpmanifold._model.trend import Trend


def design_of(covariates):
    return Trend.learn(covariates, True, Ranks()).design(covariates).numpy()


def separated_one_by_one(columns, sides):
    """The definition: one linear program for each row, on small whole numbers."""
    signed, others = (columns * sides[:, None])[sides != 0], columns[sides == 0]
    options = {"A_ub": -signed, "b_ub": np.zeros(len(signed)), "A_eq": others, "b_eq": np.zeros(len(others))}
    found = np.zeros(len(sides), bool)
    found[sides != 0] = [linprog(-row, bounds=(-1, 1), **options).fun < -1e-6 for row in signed]
    return found


@pytest.mark.parametrize("seed", range(24))
def test_the_separated_rows_are_those_of_the_definition(seed):
    rng = np.random.default_rng(seed)
    year, level = rng.integers(-3, 4, 14), rng.integers(0, 3, 14)
    small = np.column_stack([year, year**2, level == 1, level == 2]).astype(float)
    raw = np.column_stack([year + 2015, (year + 2015) ** 2, small[:, 2:]])
    sides = rng.choice([-1.0, 1.0 if seed % 2 else 0.0], 14, p=[0.7, 0.3])
    expected = separated_one_by_one(np.column_stack([np.ones(14), small]), sides)
    # Copies of rows change nothing, but make the sample grow several times.
    rows = rng.permutation(np.append(np.arange(14), rng.integers(0, 5, 500)))
    design = design_of(raw[rows])
    found = separate(design, sides[rows], Ranks())
    assert found.rows.tolist() == expected[rows].tolist() and found.exists == expected.any()
    directions = found.directions.numpy()
    assert directions.shape[1] == design.shape[1] - np.linalg.matrix_rank(design[~found.rows], 1e-8)
    assert np.allclose(directions.T @ directions, np.eye(directions.shape[1]))
    assert np.abs(design[~found.rows] @ directions).max(initial=0) < 1e-9


def test_one_row_among_many_decides():
    depth = np.random.default_rng(0).permutation(np.linspace(100, 300, 20_000))
    design, sides = design_of(depth[:, None]), np.where(depth > 170, 1.0, -1.0)
    assert separate(design, sides, Ranks()).rows.all()
    sides[np.argsort(depth)[7002]] = -1  # Now an absence lies just beyond two presences.
    assert not separate(design, sides, Ranks()).exists


class ThreadRanks(Ranks):
    """Two ranks that exchange their values through a list."""

    def __init__(self, rank, values, barrier):
        super().__init__()
        self.size, self.rank, self._values, self._barrier = 2, rank, values, barrier

    def _exchange(self, value):
        self._values[self.rank] = value
        self._barrier.wait()
        values = list(self._values)
        self._barrier.wait()
        return values


def test_ranks_judge_all_their_rows_together():
    level = np.tile([0, 0, 1, 1, 2, 2], 2)
    sides = np.array([1.0, -1, -1, -1, -1, -1, 1, -1, 1, 1, -1, -1])  # Each half alone would separate level 1 too.
    design, shared = design_of(1.0 * (level[:, None] == [1, 2])), ([None, None], threading.Barrier(2, timeout=60))

    def of_rank(rank):
        return separate(np.split(design, 2)[rank], np.split(sides, 2)[rank], ThreadRanks(rank, *shared))

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(of_rank, range(2))
    assert np.append(first.rows, second.rows).tolist() == (level == 2).tolist()
    assert first.directions.equal(second.directions) and first.directions.shape == (3, 1)
