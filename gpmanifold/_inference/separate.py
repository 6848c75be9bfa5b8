"""Terms that share no rows, such as the two parts of a hurdle, as separate problems.

Two terms are in one group if some row sees both, directly or by way of other terms. K is then block-diagonal, with a
block for each group and a diagonal one for the rows that see no term. Each group takes its own best route.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._inference.router import Router
from gpmanifold._inference.system import Evaluation, Slopes, System
from gpmanifold._latent.latent import Change
from gpmanifold._latent.stack import Group, Stack, StackSites


def separate_system(
    router: Router, prior: Stack, sites: StackSites, noise: Tensor, *, degrees: Sequence[int] = (), **options: Any
) -> System:
    """What `router.system` returns for the same arguments, with each group of terms on a route of its own."""
    if not sites.groups:
        return router.system(prior, sites, noise, degrees=degrees, **options)
    systems = []
    for number, group in enumerate(sites.groups):
        own = copy.copy(router)
        own.seed += number  # Groups with the same probes would err alike.
        least = [degrees[term] for term in group.terms] if degrees else ()
        terms, own_sites, own_noise = _problem(group, prior, noise)
        systems.append(own.system(terms, own_sites, own_noise, degrees=least, **options))
    return SeparateSystem(sites, noise, systems)


def is_expensive(router: Router, prior: Stack, sites: StackSites, noise: Tensor, *, reweighted: bool = False) -> bool:
    """Whether `router.is_expensive` holds for any group of terms."""
    problems = [_problem(group, prior, noise) for group in sites.groups] or [(prior, sites, noise)]
    return any(router.is_expensive(*problem, reweighted=reweighted) for problem in problems)


def _problem(group: Group, prior: Stack, noise: Tensor) -> tuple[Stack, StackSites, Tensor]:
    return Stack([prior.terms[term] for term in group.terms]), group.sites, noise[group.rows]


class _Block(NamedTuple):
    """One group's system, and where its terms and its rows stand in the whole."""

    terms: list[int]
    rows: Tensor
    system: System


class SeparateSystem(System):
    """A block-diagonal K, with one system for each of the sites' groups. A target may see terms of several groups."""

    def __init__(self, sites: StackSites, noise: Tensor, systems: Sequence[System]) -> None:
        self._blocks = [
            _Block(group.terms, torch.from_numpy(group.rows), system)
            for group, system in zip(sites.groups, systems, strict=True)
        ]
        # For each term, its block and its number there.
        found = {term: (block, number) for block in self._blocks for number, term in enumerate(block.terms)}
        self._homes = [found[term] for term in range(len(found))]
        super().__init__(Stack([block.system.prior.terms[number] for block, number in self._homes]), sites, noise)
        self._sees_no_term = torch.from_numpy(~sites.has_entries)
        if not noise[self._sees_no_term].all():
            raise _limits.extreme_parameters("A row that sees no term needs a positive noise. Add some.")
        self.route = " and ".join(dict.fromkeys(system.route for system in systems))
        self.is_exact = all(system.is_exact for system in systems)
        self.solves_cheaply = all(system.solves_cheaply for system in systems)
        self.has_cheap_slopes = any(system.has_cheap_slopes for system in systems)
        if any(system.degrees for system in systems):
            self.degrees = tuple(
                block.system.degrees[number] if number < len(block.system.degrees) else 1
                for block, number in self._homes
            )

    def reweighted(self, noise: Tensor) -> "SeparateSystem":
        return SeparateSystem(self.sites, noise, [system.reweighted(noise[rows]) for _, rows, system in self._blocks])

    def _joined(self, elsewhere: Tensor, parts: Sequence[Tensor]) -> Tensor:
        """Each block's part at its rows, and `elsewhere` at the rows that see no term."""
        return elsewhere.index_copy(0, torch.cat([block.rows for block in self._blocks]), torch.cat(list(parts)))

    def _over_noise(self, columns: Tensor) -> Tensor:
        """K⁻¹ columns, at the rows that see no term."""
        return columns / torch.where(self._sees_no_term, self.noise, 1.0)[:, None]

    def solve(self, rhs: Tensor, tolerance: float = 1e-7) -> Tensor:
        solutions = [system.solve(rhs[rows], tolerance) for _, rows, system in self._blocks]
        return self._joined(self._over_noise(rhs), solutions)

    def approximate_solve(self, rhs: Tensor) -> Tensor:
        solutions = [system.approximate_solve(rhs[rows]) for _, rows, system in self._blocks]
        return self._joined(self._over_noise(rhs), solutions)

    def evaluate(self, rhs: Tensor) -> Evaluation:
        evaluations = (system.evaluate(rhs[rows]) for _, rows, system in self._blocks)
        solutions, logdets, errors = zip(*evaluations, strict=True)
        logdet = sum(logdets) + self.noise[self._sees_no_term].abs().log().sum().item()
        return Evaluation(self._joined(self._over_noise(rhs), solutions), logdet, math.hypot(*errors))

    def signal(self, alpha: Tensor) -> Tensor:
        return self._joined(torch.zeros_like(alpha), [system.signal(alpha[rows]) for _, rows, system in self._blocks])

    def respond(self, scores: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        responses = (system.respond(scores[rows], tolerance) for _, rows, system in self._blocks)
        alphas, signals = zip(*responses, strict=True)
        return self._joined(scores, alphas), self._joined(torch.zeros_like(scores), signals)

    def inverse_diagonal(self) -> Tensor:
        return self._joined(1 / self.noise, [block.system.inverse_diagonal() for block in self._blocks])

    def noise_slopes(self, *, cheap: bool = False) -> Tensor:
        return self._joined(1 / self.noise, [block.system.noise_slopes(cheap=cheap) for block in self._blocks])

    def _padded(self, rows: Tensor, values: Tensor, dim: int) -> Tensor:
        """The values at these rows of dimension `dim`, and zeros at all the others."""
        shape = list(values.shape)
        shape[dim] = len(self.sites)
        return values.new_zeros(shape).index_copy(dim, rows, values)

    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        (_, rows, system), number = self._homes[term]
        trace, product = system.slopes(number, change, vectors[rows], cheap=cheap)
        return Slopes(trace, self._padded(rows, product, 1))

    def trace(self, term: int, change: Change, *, cheap: bool = False) -> Tensor:
        block, number = self._homes[term]
        return block.system.trace(number, change, cheap=cheap)

    def product(self, term: int, change: Change, vectors: Tensor) -> Tensor:
        (_, rows, system), number = self._homes[term]
        return self._padded(rows, system.product(number, change, vectors[rows]), 1)

    def unscaled_signal(self, term: int, vectors: Tensor) -> Tensor:
        (_, rows, system), number = self._homes[term]
        return self._padded(rows, system.unscaled_signal(number, vectors[rows]), 0)

    def row_scale_gradient(self, term: int, *, cheap: bool = False) -> Tensor:
        (_, rows, system), number = self._homes[term]
        return self._padded(rows, system.row_scale_gradient(number, cheap=cheap), 0)

    def _in_order_of_terms(self, fields: Sequence[Tensor]) -> Tensor:
        """Columns over all the terms' vectors, from those over each block's."""
        by_term = {
            term: columns[span]
            for block, columns in zip(self._blocks, fields, strict=True)
            for term, span in zip(block.terms, block.system.prior.spans, strict=True)
        }
        return torch.cat([by_term[term] for term in range(len(by_term))])

    def fields(self, alpha: Tensor) -> Tensor:
        return self._in_order_of_terms([system.fields(alpha[rows]) for _, rows, system in self._blocks])

    def smoothed_fields(self, values: Tensor, tolerance: float = 1e-5) -> tuple[Tensor, Tensor]:
        smoothed = (system.smoothed_fields(values[rows], tolerance) for _, rows, system in self._blocks)
        alphas, fields = zip(*smoothed, strict=True)
        return self._joined(self._over_noise(values), alphas), self._in_order_of_terms(fields)

    def posterior_fields(self, loads: Tensor) -> Tensor:
        by_term = [loads[span] for span in self.prior.spans]
        return self._in_order_of_terms(
            [system.posterior_fields(torch.cat([by_term[term] for term in terms])) for terms, _, system in self._blocks]
        )

    def _seen_by(self, targets: StackSites) -> Iterator[tuple[System, Tensor, StackSites]]:
        """For each block that some targets see: its system, the numbers of those targets, and their sites on it."""
        for terms, _, system in self._blocks:
            if len(rows := np.flatnonzero(targets.sees(terms))):
                yield system, torch.from_numpy(rows), targets.restricted(terms, rows)

    def _total_mean(
        self, means: Sequence[Callable[[StackSites], Tensor]], width: int
    ) -> Callable[[StackSites], Tensor]:
        """The map from targets to the sum of each block's mean there."""
        by_system = {block.system: mean for block, mean in zip(self._blocks, means, strict=True)}

        def total_mean(targets: StackSites) -> Tensor:
            total = self.noise.new_zeros(len(targets), width)
            for system, rows, own in self._seen_by(targets):
                total = total.index_add(0, rows, by_system[system](own))
            return total

        return total_mean

    def mean_at(self, alpha: Tensor) -> Callable[[StackSites], Tensor]:
        return self._total_mean([system.mean_at(alpha[rows]) for _, rows, system in self._blocks], alpha.shape[1])

    def smooth(self, values: Tensor, tolerance: float = 1e-5) -> tuple[Tensor, Callable[[StackSites], Tensor]]:
        alphas, means = zip(*(system.smooth(values[rows], tolerance) for _, rows, system in self._blocks), strict=True)
        return self._joined(self._over_noise(values), alphas), self._total_mean(means, values.shape[1])

    def posterior_variance(self, targets: StackSites) -> Tensor:
        total = self.noise.new_zeros(len(targets))
        for system, rows, own in self._seen_by(targets):
            total = total.index_add(0, rows, system.posterior_variance(own))
        return total

    def posterior_cross(self, first: StackSites, second: StackSites) -> Tensor:
        total = self.noise.new_zeros(len(first))
        for terms, _, system in self._blocks:
            if len(rows := np.flatnonzero(first.sees(terms) & second.sees(terms))):
                cross = system.posterior_cross(first.restricted(terms, rows), second.restricted(terms, rows))
                total = total.index_add(0, torch.from_numpy(rows), cross)
        return total

    def posterior_product(self, targets: StackSites, vectors: Tensor) -> Tensor:
        total = torch.zeros_like(vectors)
        for system, rows, own in self._seen_by(targets):
            total = total.index_add(0, rows, system.posterior_product(own, vectors[rows]))
        return total

    def posterior_covariance(self, targets: StackSites) -> Tensor:
        total = self.noise.new_zeros(len(targets), len(targets))
        for system, rows, own in self._seen_by(targets):
            total = total.index_put((rows[:, None], rows), system.posterior_covariance(own), accumulate=True)
        return total

    def posterior_deviations(self, targets: StackSites, count: int, generator: torch.Generator | None = None) -> Tensor:
        total = self.noise.new_zeros(len(targets), count)
        for system, rows, own in self._seen_by(targets):
            total.index_add_(0, rows, system.posterior_deviations(own, count, generator))
        return total
