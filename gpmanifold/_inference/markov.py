"""The model M = A Q⁻¹ Aᵀ + D, where Q holds each term's sparse precision.

By Woodbury's identity, everything about M follows from the terms' own log-determinants and a factor of H = Q + AᵀD⁻¹A.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpmanifold import _limits
from gpmanifold._inference.crossed import CrossedAnalysis, CrossedFactor, analyse_joint
from gpmanifold._laplacian.matrices import find_entries
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Precision, PrecisionRequest
from gpmanifold._latent.stack import Stack
from gpmanifold._memo import Memo
from gpmanifold._numerics.cholesky import Analysis, Factor, NotPositiveDefinite
from gpmanifold._numerics.patterns import on_pattern, ones
from gpmanifold._numerics.scattered import scattered_product

MOST_PAIRS = 2**27  # Of entries within a row of the sites. Each pair takes several numbers, so this is some GiB.
_MOST_FILL = 200  # Entries of a factor for each of a precision over time. Below this, no factor can pass its limit.
_QUICKLY_ORDERED = 4 * 10**6  # A pattern with this many entries is ordered in about two seconds.
_PROBES_AT_ONCE = 16  # The compiled solves work on this many columns together.


class JointPattern(NamedTuple):
    """All about H that changes with neither the parameters nor the noise.

    The last three fields hold the values of the sites, which row scales change.
    """

    pattern: sparse.csr_array
    analysis: Analysis | CrossedAnalysis
    positions: list[np.ndarray]  # Of each term's entries.
    forms: sparse.csr_array  # From a matrix Z to diag(A Z Aᵀ). Its transpose makes Aᵀ diag(w) A from w.
    transposed: sparse.csr_array  # Aᵀ
    sites_key: bytes

    def with_values_of(self, sites: Sites) -> "JointPattern":
        """The same for sites that may have other values in the same places."""
        if sites.key == self.sites_key:
            return self
        values = sites.matrix.scipy.data
        forms = on_pattern(self.forms, sites.pair_products(values, values))
        return self._replace(forms=forms, transposed=sparse.csr_array(sites.matrix.scipy.T), sites_key=sites.key)


def _joint_pattern(prior: Stack, precisions: Sequence[Precision], *sites: Sites) -> JointPattern:
    """The pattern of H for the first sites. It also ties together what any further sites observe."""
    if (pairs := sum(each.pair_count for each in sites)) > MOST_PAIRS:
        raise _limits.AccuracyError(
            f"The rows of `x` tie {pairs:,} pairs of vertices together, past the iterative route's limit "
            f'of {MOST_PAIRS:,}. Pass solver="dense", or average over smaller regions.'
        )
    if prior.copies > 1 and _MOST_FILL * sum(each.count for each in precisions) > _limits.FACTOR_ENTRIES:
        _limits.require_factor(sum(each.least_fill() for each in precisions))
    places = [[part + span.start for part in each.places()] for each, span in zip(precisions, prior.spans, strict=True)]
    pattern = sparse.csr_array((prior.size, prior.size), dtype=np.float32)
    for rows, columns in places:
        pattern = pattern + sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape=pattern.shape)
    for observed in (ones(each.matrix.scipy) for each in sites):
        pattern = pattern + observed.T @ observed
    pattern = ones(sparse.csr_array(pattern))
    pattern.sort_indices()
    effects = [span for term, span in zip(prior.terms, prior.spans, strict=True) if isinstance(term, Effects)]
    return JointPattern(
        pattern,
        analyse_joint(pattern, effects),
        [find_entries(pattern, *pair) for pair in places],
        sites[0].quadratic_forms(pattern, prior.size)[0].scipy,
        sparse.csr_array(sites[0].matrix.scipy.T),
        sites[0].key,
    )


def _precision_choices(
    prior: Stack, sites: Sites, noise: np.ndarray, memo: Memo, degrees: Sequence[int]
) -> list[Iterator[Precision]]:
    """For each term, its best precision of at least its degree, and then ever safer ones."""
    observed = sites.matrix.scipy.power(2).T @ np.abs(1 / noise)
    return [
        term.precisions(PrecisionRequest(observed[span], memo, degree))
        for term, span, degree in zip(prior.terms, prior.spans, degrees or [1] * len(prior.terms), strict=True)
    ]


def _kept_joint_pattern(prior: Stack, precisions: Sequence[Precision], sites: Sites, memo: Memo) -> JointPattern:
    key = sites.pattern_key, *(each.key for each in precisions)
    return memo.get(key, lambda: _joint_pattern(prior, precisions, sites))


def quick_analysis(prior: Stack, sites: Sites, noise: np.ndarray, memo: Memo) -> Analysis | CrossedAnalysis | None:
    """The analysis of H, which tells what its factor costs, or None if H is too large to order just for that."""
    precisions = [next(choice) for choice in _precision_choices(prior, sites, noise, memo, ())]
    if sum(each.count for each in precisions) + min(sites.pair_count, prior.size**2) > _QUICKLY_ORDERED:
        return None
    return _kept_joint_pattern(prior, precisions, sites, memo).analysis


class Markov:
    """M at some noise: solves, its log-determinant, draws with its covariance, and its posterior."""

    posterior: Factor | CrossedFactor  # Of H.
    _noise: np.ndarray
    _weighting: sparse.csr_array  # AᵀD⁻¹

    def __init__(self, prior: Stack, precisions: list[Precision], joint: JointPattern, sites: Sites) -> None:
        """It has no noise and no factor yet. `weighted` gives it those."""
        self.precisions, self.joint, self._prior, self._sites = precisions, joint, prior, sites
        self._matrix, self._entries = sites.matrix.scipy, np.zeros(joint.pattern.nnz)
        for precision, positions in zip(precisions, joint.positions, strict=True):
            self._entries[positions] = precision.entries

    @classmethod
    def choose(
        cls, prior: Stack, sites: Sites, noise: np.ndarray, memo: Memo, degrees: Sequence[int], needs_logdet: bool
    ) -> "Markov":
        """M with the best precisions that can be factored, and of at least these degrees if they can."""
        choices = _precision_choices(prior, sites, noise, memo, degrees)
        failure = _limits.AccuracyError('No preconditioner could be factored. Raise the noise, or pass solver="dense".')
        precisions: list = [None] * len(choices)
        while any(offers := [next(choice, None) for choice in choices]):
            precisions = [offer or last for offer, last in zip(offers, precisions, strict=True)]
            if not all(precisions):
                break
            try:
                joint = _kept_joint_pattern(prior, precisions, sites, memo)
                markov = cls(prior, precisions, joint.with_values_of(sites), sites).weighted(noise)
                if needs_logdet:
                    markov.logdet  # noqa: B018 (the terms' own factors may fail too)
            except NotPositiveDefinite:
                continue
            except _limits.AccuracyError as too_large:
                failure = too_large
                continue
            return markov
        raise failure

    def weighted(self, noise: np.ndarray) -> "Markov":
        """The same precisions with this noise, and a new factor of H."""
        twin = copy.copy(self)
        twin.__dict__.pop("posterior_covariance", None)
        pattern, analysis, _, forms, transposed, _ = self.joint
        twin._weighting = on_pattern(transposed, transposed.data / noise[transposed.indices])
        twin._noise = noise[:, None]
        twin.posterior = analysis.factor(on_pattern(pattern, self._entries + forms.T @ (1 / noise)))
        return twin

    def covering(self, targets: Sites) -> "Markov":
        """The same on a pattern that holds all that the variances at the targets need."""
        joint = _joint_pattern(self._prior, self.precisions, self._sites, targets)
        return Markov(self._prior, self.precisions, joint, self._sites).weighted(self._noise[:, 0])

    @property
    def mismatch(self) -> float:
        """How far the worst term's precision is from its true one. It is 0 if M is K."""
        return max(each.mismatch for each in self.precisions)

    @property
    def is_crossed(self) -> bool:
        """Whether some effects are left out of the factor, so that H⁻¹ and log det H are estimates."""
        return isinstance(self.joint.analysis, CrossedAnalysis)

    @property
    def logdet(self) -> float:
        of_prior = sum(each.logdet for each in self.precisions)
        return self.posterior.logdet - of_prior + float(np.log(np.abs(self._noise)).sum())

    @property
    def logdet_error(self) -> float:
        return self.posterior.logdet_error if isinstance(self.posterior, CrossedFactor) else 0.0

    def diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of Q and of H."""
        of_prior = on_pattern(self.joint.pattern, self._entries).diagonal()
        return of_prior, of_prior + self.joint.transposed.power(2) @ (1 / self._noise[:, 0])

    def gather(self, fields: np.ndarray) -> np.ndarray:
        """A fields."""
        return scattered_product(self._matrix, fields)

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """The posterior mean under M, given these observations."""
        return self.posterior.solve(scattered_product(self._weighting, values))

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """M⁻¹ rhs."""
        return self.alpha_of(rhs, self.smooth(rhs))

    def alpha_of(self, values: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """M⁻¹ values, from the posterior mean that they give."""
        alpha = self.gather(fields)
        np.subtract(values, alpha, out=alpha)
        alpha /= self._noise
        return alpha

    def _by_terms(self, apply: Callable[[Precision, np.ndarray], np.ndarray], columns: np.ndarray) -> np.ndarray:
        parts = [apply(each, columns[span]) for each, span in zip(self.precisions, self._prior.spans, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, -2)

    def true_fields(self, alpha: np.ndarray, error: float) -> np.ndarray:
        """Σ Aᵀ alpha for the terms themselves, to `error` times the mismatch."""
        loads = scattered_product(self.joint.transposed, alpha)
        return self._by_terms(lambda each, part: each.covariance(part, error), loads)

    def twin_draws(self, white: np.ndarray) -> np.ndarray:
        """(2, size, columns): approximate draws of the terms themselves, and draws of their stand-ins."""
        return self._by_terms(lambda each, part: np.stack(each.twin_draws(part)), white)

    def probes(self, count: int, seed: int | tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Two sets of columns with covariance M between them: one and the same unless some noise is negative.

        Random signs do as well as normal numbers, and vary less.
        """
        observations, size = self._matrix.shape
        signs = 2 * np.random.default_rng(seed).integers(0, 2, (size + observations, count), dtype=np.int8) - 1
        signal = self.gather(self._by_terms(lambda each, white: each.root(white), signs[:size].astype(float)))
        errors = np.sqrt(np.abs(self._noise)) * signs[size:]
        others = signal + np.sign(self._noise) * errors if (self._noise < 0).any() else signal
        signal += errors
        return signal, others

    @cached_property
    def posterior_covariance(self) -> np.ndarray:
        """H⁻¹ on the pattern."""
        return self.posterior.selected_inverse().data

    def covariance_with_rows(self, values: np.ndarray) -> np.ndarray:
        """diag(B H⁻¹ Aᵀ), where B has these values in the places of A's entries."""
        forms = on_pattern(self.joint.forms, self._sites.pair_products(values, self._matrix.data))
        return forms @ self.posterior_covariance

    def inverse_diagonal(self, covariance: np.ndarray | None = None) -> np.ndarray:
        """diag M⁻¹, from H⁻¹ on the pattern or from this other estimate of it."""
        noise, covariance = self._noise[:, 0], self.posterior_covariance if covariance is None else covariance
        return (1 - self.joint.forms @ covariance / noise) / noise

    def inverse_diagonal_by_probes(self, count: int) -> np.ndarray:
        """diag M⁻¹ as the mean of (M⁻¹z)(M⁻¹z′). Its relative error is within √(2 / count) at any noise."""
        total, batches = np.zeros(len(self._noise)), count // _PROBES_AT_ONCE
        for batch in range(batches):
            probes, others = self.probes(_PROBES_AT_ONCE, batch)
            solved = self.solve(probes)
            total += np.mean(solved * (solved if others is probes else self.solve(others)), axis=1)
        return total / batches
