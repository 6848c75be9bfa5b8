"""Separation: rows whose likelihood the coefficients can raise for ever, so that no finite estimate is the best.

A row *saturates* on the side s = ±1 if its log density keeps rising as its linear predictor runs to s · ∞, as that of a
count of 0 does with s = −1. Let x be a row of the design. A direction d of the coefficients harms no row if x · d = 0
in every row that does not saturate, and s x · d ≥ 0 in every row that does. A row is *separated* if some such direction
has s x · d > 0 there. All other rows are *tied*: every such direction leaves them as they are (Albert and Anderson,
1984).

A sum of such directions is another, so a single one moves all the separated rows, and a linear program finds it:
maximise Σ t over 0 ≤ t ≤ 1 and t ≤ s x · d. Then t is 1 in the separated rows and 0 in the tied ones.

That program is solved for a small sample of the rows only. A row that is tied within a sample is tied within the whole,
so the search goes on among the directions that leave it alone. Usually none is left after the first sample. Otherwise
the rows that the sample's direction fails to move join the sample, until there are no such rows.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from torch import Tensor

from gpmanifold._limits import AccuracyError
from gpmanifold._model.data import Data
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.state import State

# Rows are scaled to length 1. A direction of length 1 that moves one by less than this leaves it alone. The most nearly
# collinear covariates that `Trend` keeps leave a rounding error of about 1e-9 in the design.
_NO_MOVE = 1e-8
_CLEAR_MOVE = 100 * _NO_MOVE  # The factor allows for the rounding of the directions themselves.
# The bound on d in the linear program, and the least t of a separated row, which together tell `_NO_MOVE` from a move.
_LONGEST_DIRECTION, _LEAST_MOVE = 1e6, 1e-2
# Rows that join the sample at a time. With two for each direction, half of all random samples are tied (Cover, 1965).
_ROWS_FOR_EACH_DIRECTION, _FEWEST_ROWS = 4, 60


class Separation(NamedTuple):
    """Where the coefficients have no finite estimate.

    Attributes:
        rows: The mask of the separated rows among this process's stacked rows.
        directions: (columns of the design, k): an orthonormal basis of the directions of the coefficients that the
            other rows do not determine. Each lies within one response's columns. Without separation, k is 0.
    """

    rows: np.ndarray
    directions: Tensor

    @classmethod
    def none(cls, count: int, width: int) -> "Separation":
        """That of a design of this shape which has none."""
        return cls(np.zeros(count, bool), torch.zeros(width, 0).double())

    @classmethod
    def along(cls, directions: Tensor, design: Tensor) -> "Separation":
        """The separation that is known to have these directions."""
        moves = (design @ directions).norm(dim=1)
        return cls((moves > _CLEAR_MOVE * design.norm(dim=1)).numpy(), directions)

    @property
    def exists(self) -> bool:
        """Whether any row of any process is separated."""
        return self.directions.shape[1] > 0


def separation(data: Data, state: State, ranks: Ranks | None = None) -> Separation:
    """The separation of these data, whatever the priors. With `ranks`, it is that of all the processes' rows."""
    parts = []
    for response, likelihood in zip(data.responses, state.likelihoods, strict=True):
        sides = response.log_likelihood(likelihood).saturating_side()
        parts.append(separate(response.design.numpy(), sides.numpy(), ranks or Ranks()))
    return Separation(
        np.concatenate([part.rows for part in parts]),
        torch.block_diag(*(part.directions for part in parts)),
    )


def separate(design: np.ndarray, sides: np.ndarray, ranks: Ranks) -> Separation:
    """The separation of one response, from its orthonormal design and the side on which each row saturates."""
    count, width = design.shape
    nothing = Separation.none(count, width)
    if not width or not any(ranks.gather(sides.any())):
        return nothing
    lengths = np.linalg.norm(design, axis=1)
    scaled = design * (np.where(sides == 0, 1, sides) / np.where(lengths > 0, lengths, 1))[:, None]
    (tied_count,) = ranks.total(np.count_nonzero(sides == 0))
    # The triangular factors of all processes have the same inner products as their rows.
    tied = np.vstack(ranks.gather(np.linalg.qr(scaled[sides == 0], "r")))
    free = ranks.gather(_leaving_alone(tied, tied_count))[0]
    sample, escape = np.zeros((0, width)), np.zeros(width)
    while free.shape[1]:
        movable = (sides != 0) & _can_move(scaled, free)
        unmoved = np.flatnonzero(movable & (scaled @ escape < _LEAST_MOVE / 2))
        most = max(_ROWS_FOR_EACH_DIRECTION * free.shape[1], _FEWEST_ROWS)
        joining = np.vstack(ranks.gather(scaled[_spread_out(unmoved, most)]))
        if not len(joining):
            if not escape.any():
                break
            return Separation(movable, torch.from_numpy(free))
        # All processes go on from the first one's answer, so that rounding cannot part them.
        sample, free, escape = ranks.gather(_separate_sample(np.vstack([sample, joining]), free))[0]
    return nothing


def _spread_out(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the rows, from all over the table."""
    return rows if len(rows) <= most else np.random.default_rng(0).choice(rows, most, replace=False)


def _leaving_alone(rows: np.ndarray, count: int) -> np.ndarray:
    """An orthonormal basis of the directions that move none of these rows, which stand for `count` of length 1."""
    _, sizes, directions = np.linalg.svd(np.vstack([rows, np.zeros((rows.shape[1],) * 2)]), full_matrices=False)
    return directions[sizes <= _NO_MOVE * np.sqrt(count)].T


def _can_move(rows: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The mask of the rows that some free direction moves."""
    return np.linalg.norm(rows @ free, axis=1) > _CLEAR_MOVE


def _separate_sample(sample: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sample's separated rows, the directions that its tied rows leave free, and one that moves the former."""
    while len(sample):
        moves = sample @ free
        direction = _best_direction(moves)
        is_tied = moves @ direction < _LEAST_MOVE
        if not is_tied.any():
            return sample, free, free @ direction
        tied = moves[is_tied] / np.linalg.norm(moves[is_tied], axis=1, keepdims=True)
        free = free @ _leaving_alone(tied, len(tied))
        sample = sample[~is_tied & _can_move(sample, free)]
    return sample, free, np.zeros(len(free))


def _best_direction(moves: np.ndarray) -> np.ndarray:
    """The d of the linear program, for rows that are given with their signs."""
    count, width = moves.shape
    costs = np.append(np.zeros(width), -np.ones(count))
    constraints = sparse.hstack([sparse.csr_array(-moves), sparse.identity(count)])
    # The solver is quickest and surest without a far bound, which is needed only if it would take rounding for a move.
    for longest in (np.inf, _LONGEST_DIRECTION):
        bounds = [(-longest, longest)] * width + [(0, 1)] * count
        result = linprog(costs, A_ub=constraints, b_ub=np.zeros(count), bounds=bounds)
        if result.success and np.abs(result.x[:width]).max() <= 2 * _LONGEST_DIRECTION:
            return result.x[:width]
    raise AccuracyError(
        f"The test for separation failed ({result.message}). Drop covariates that are nearly collinear."
    )
