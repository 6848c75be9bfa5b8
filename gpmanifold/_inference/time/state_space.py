"""The state-space route: a Kalman filter along the times, whose state is every term at its anchors.

It is exact for any gaps, any noise and any number of terms. It costs rows × state² operations and rows × state numbers,
so it is linear in the length of a record, and suits up to some hundreds of places. kalman.py has the algebra.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._inference.system import Evaluation, Slopes
from gpmanifold._inference.time.base import TimeSystem
from gpmanifold._inference.time.kalman import Filter, StateModel
from gpmanifold._inference.time.schedule import Schedule, Track
from gpmanifold._inference.time.separable import PIECE_ENTRIES, AnchoredTerm, groups_of_places
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.chain import Chain
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Change, Latent
from gpmanifold._latent.product import OfTime
from gpmanifold._latent.stack import Stack, StackSites


class _Moves(NamedTuple):
    """A term's carry and innovation into each step, and their slopes in its one parameter of time."""

    carry: np.ndarray
    innovation: np.ndarray
    carry_slope: np.ndarray
    innovation_slope: np.ndarray

    @classmethod
    def of(cls, time: Latent, track: Track) -> "_Moves":
        """With one more step, at which nothing moves."""
        steps = np.flatnonzero(np.diff(track.current, prepend=-1))
        moves = np.zeros((4, len(track.current) + 1))
        moves[0] = 1.0
        if isinstance(time, Chain):
            moves[:, steps] = np.stack([time.carry, time.innovation, *time.slopes_in_rate])[:, track.current[steps]]
        else:
            assert isinstance(time, Effects)
            moves[:, steps] = np.array([0.0, time.scale, 0.0, 1.0])[:, None]
        return cls(*moves)


class _Placing(NamedTuple):
    """Targets as `now` times each term at a step, plus `then` times it at the next. Both are (targets, terms)."""

    steps: np.ndarray  # −1 for a target whose times are further apart.
    now: np.ndarray
    then: np.ndarray


class StateSpaceSystem(TimeSystem):
    route = "state space"

    def __init__(self, prior: Stack, sites: StackSites, noise: Tensor, schedule: Schedule, repeated: bool) -> None:
        """The schedule is that of the sites before their row scales."""
        super().__init__(prior, sites, noise)
        self._tracks, self._unscaled, self._terms = schedule.tracks, [], []
        for term, track, scales in zip(
            prior.terms, schedule.tracks, sites.row_scales or [None] * len(prior.terms), strict=True
        ):
            block = track.extent.factors(term)[1].block(track.anchors, repeated=repeated)
            anchored = AnchoredTerm(term, track.extent, track.times, track.anchors, track.weights, block)
            self._unscaled.append(anchored)
            self._terms.append(anchored if scales is None else anchored.with_weights(track.weights.scaled(scales)))
        sizes = [len(track.anchors) for track in schedule.tracks]
        self._spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self._moves = [_Moves.of(term.time, track) for term, track in zip(self._terms, schedule.tracks, strict=True)]
        self._order = np.argsort(schedule.steps, kind="stable")
        rows = sparse.csr_array(sparse.hstack([_on_state(term) for term in self._terms], format="csr"))[self._order]
        self._model = StateModel(
            np.searchsorted(schedule.steps[self._order], np.arange(schedule.step_count + 2)),
            rows.indptr.astype(np.int64),
            rows.indices.astype(np.int64),
            rows.data,
            np.repeat(np.arange(len(sizes)), sizes),
            np.column_stack([moves.carry for moves in self._moves]),
            np.column_stack([moves.innovation for moves in self._moves]),
        )
        space = torch.block_diag(*(term.block.value for term in self._terms)).numpy()
        self._space = np.ascontiguousarray((space + space.T) / 2)
        self._filter = self._filtered(noise)

    def _filtered(self, noise: Tensor) -> Filter:
        result = Filter(self._model, self._space, noise.numpy()[self._order])
        # By Sylvester's law of inertia, the posterior is proper just if as many pivots as noises are negative.
        pivots = result.pivots
        if not (np.isfinite(pivots).all() and pivots.all() and (pivots < 0).sum() == (noise < 0).sum().item()):
            raise _limits.extreme_parameters(
                "The posterior precision is not positive definite."
                if (noise < 0).any()
                else "The covariance of the observations is singular to rounding. Raise the noise, or merge repeated "
                "sites."
            )
        return result

    def reweighted(self, noise: Tensor) -> "StateSpaceSystem":
        twin = copy.copy(self)
        twin.noise, twin._filter = noise, self._filtered(noise)
        return twin

    @property
    def anchored_terms(self) -> Sequence[AnchoredTerm]:
        return self._terms

    def _in_given_order(self, values: np.ndarray) -> Tensor:
        result = np.empty(values.shape)
        result[self._order] = values
        return torch.from_numpy(result)

    def solve(self, rhs: Tensor, tolerance: float = 0.0) -> Tensor:
        return self._in_given_order(self._filter.solve(rhs.detach().numpy()[self._order]))

    def evaluate(self, rhs: Tensor) -> Evaluation:
        return Evaluation(self.solve(rhs), float(np.log(np.abs(self._filter.pivots)).sum()), 0.0)

    def signal(self, alpha: Tensor) -> Tensor:
        return torch.stack([term.signal(alpha) for term in self._terms]).sum(0)

    def unscaled_signal(self, term: int, vectors: Tensor) -> Tensor:
        return self._unscaled[term].signal(vectors)

    def product(self, term: int, change: Change, vectors: Tensor) -> Tensor:
        own = self._terms[term]
        in_time = own.extent.change_in_time(change)
        return own.slope_product(own.block.slope(change) if in_time is None else OfTime(in_time), vectors)

    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        own, gradients, span, moves = self._terms[term], self._filter.gradients, self._spans[term], self._moves[term]
        if (in_time := own.extent.change_in_time(change)) is not None:
            slope = (
                gradients.carry[:, term] @ moves.carry_slope + gradients.innovation[:, term] @ moves.innovation_slope
            )
            return Slopes(in_time * float(slope), own.slope_product(OfTime(in_time), vectors))
        blocks = own.block.slope(change)
        traces = (blocks * torch.from_numpy(gradients.space[span, span])).sum((1, 2))
        return Slopes(traces, own.slope_product(blocks, vectors))

    def inverse_diagonal(self) -> Tensor:
        return self._in_given_order(self._filter.gradients.noise)

    def mean_at(self, alpha: Tensor) -> Callable[[StackSites], Tensor]:
        """The map from targets to their covariance with the rows, times `alpha`."""
        means = [term.mean(alpha) for term in self._terms]
        return lambda targets: torch.stack([at(part) for at, part in zip(means, targets.parts, strict=True)]).sum(0)

    def smooth(self, values: Tensor, tolerance: float = 1e-5) -> tuple[Tensor, Callable[[StackSites], Tensor]]:
        alpha = self.solve(values)
        return alpha, self.mean_at(alpha)

    def posterior_variance(self, targets: StackSites) -> Tensor:
        if targets.wants_gradient or not len(targets):
            return self.variance_by_solves(targets).clamp_min(0)
        placing, variance = self._placing(targets), self.noise.new_zeros(len(targets))
        far, near = np.flatnonzero(placing.steps < 0), np.flatnonzero(placing.steps >= 0)
        if len(far):
            variance[far] = self.variance_by_solves(targets[far])
            targets = targets[near]
        places = [term.extent.sites(part)[1] for term, part in zip(self._terms, targets.parts, strict=True)]
        variance[near] = self.prior.variance(targets)
        for group in groups_of_places(places, len(self._space)):
            own = _Placing(*(part[near[group]] for part in placing))
            variance[near[group]] -= self._explained([part[group] for part in places], own)
        return variance.clamp_min(0)

    def _placing(self, targets: StackSites) -> _Placing:
        count, entries = len(targets), []
        earliest, latest = np.zeros(count, int), np.full(count, len(self._tracks[0].current) - 1)
        for track, part in zip(self._tracks, targets.parts, strict=True):
            times, places = track.extent.sites(part)
            first, last = track.steps_at(times.matrix.columns)
            # A level that no row has is independent of the data, so they explain none of it.
            counts = (first >= 0) & places.has_entries[times.matrix.rows]
            rows = times.matrix.rows[counts]
            np.maximum.at(earliest, rows, first[counts] - 1)
            np.minimum.at(latest, rows, last[counts])
            entries.append((rows, first[counts], times.matrix.scipy.data[counts]))
        now = [np.bincount(rows, values * (first <= latest[rows]), count) for rows, first, values in entries]
        then = [np.bincount(rows, values * (first > latest[rows]), count) for rows, first, values in entries]
        return _Placing(np.where(earliest <= latest, latest, -1), np.column_stack(now), np.column_stack(then))

    @cached_property
    def _basis(self) -> Tensor:
        """The eigenvectors of each term's block."""
        return torch.block_diag(*(torch.linalg.eigh(term.block.value)[1] for term in self._terms)).contiguous()

    def _explained(self, places: list[Sites], placing: _Placing) -> Tensor:
        """The variance that the data explain at targets with these sites in space."""
        covariances = []  # For each term: k of its distinct places in the basis, and each target's number among them.
        for term, part, span in zip(self._terms, places, self._spans, strict=True):
            distinct, numbers = part.distinct
            if distinct.is_zero:
                cross = self.noise.new_zeros(len(distinct), len(term.anchors))
            else:
                cross = term.space.cross(distinct, term.anchors)
            covariances.append((cross @ self._basis[span, span], numbers))
        model, order = self._model, np.argsort(placing.steps, kind="stable")
        steps, starts = np.unique(placing.steps[order], return_index=True)
        # The next step is the carry times this one, plus an innovation that only the later rows see.
        carried = torch.from_numpy(placing.now + model.carry[placing.steps + 1] * placing.then)
        fresh = torch.from_numpy(model.innovation[placing.steps + 1] * placing.then)
        explained, owners = self.noise.new_zeros(len(order)), torch.from_numpy(model.owners)
        matrices = self._filter.smoothing(steps, self._basis.numpy())
        for step, at_step, smoothing in zip(steps, np.split(order, starts[1:]), matrices, strict=True):
            cross, past, later = map(torch.from_numpy, smoothing)
            carry = torch.from_numpy(model.carry[step + 1][model.owners])
            for rows in np.array_split(at_step, 1 + 8 * len(at_step) * len(owners) // PIECE_ENTRIES):
                loadings = torch.cat([own[numbers[rows]] for own, numbers in covariances], 1)
                now = loadings * carried[rows][:, owners]
                onward = now @ cross.T * carry + (loadings * fresh[rows][:, owners]) @ self._basis.T
                explained[rows] = (now @ past * now + onward @ later * onward).sum(1)
        return explained


def _on_state(term: AnchoredTerm) -> sparse.csr_array:
    """The rows' weights on the term's anchors, each at the one time that it sees."""
    matrix, size = term.rows.matrix.scipy, len(term.anchors)
    return sparse.csr_array((matrix.data, matrix.indices % size, matrix.indptr), shape=(matrix.shape[0], size))
