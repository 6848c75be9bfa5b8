"""A function of λ to approximate, and the test of whether an approximation is good enough.

With eigenpairs (λₖ, φₖ), an error e(λ) in γ² changes the covariance of x and y by Σ e(λₖ) φₖ(x) φₖ(y). By
Cauchy–Schwarz that is at most the largest Σ |e(λₖ)| φₖ(x)² over x. Replace |e| by its falling envelope
ē(λ) = max |e| on [λ, bound]. Summing by parts, a falling function can only gain when the count
N(λ) = Σ φₖ(x)² over λₖ ≤ λ is overestimated, so the sum is below ∫ ē dN for the spectrum's generous `local_count`.
That integral is held below `tol` times the mean variance, and needs no eigenvalue. An error δ in γ itself gives
e = δ (2γ + δ), and moves a sample by √(∫ δ̄² dN).
"""

import hashlib
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np
import torch

from gpmanifold._field.densities.density import Function, WithNeighbours, require_finite_density
from gpmanifold._laplacian.weyl import Spectrum
from gpmanifold._limits import extreme_parameters

# A sample's own error, over its standard deviation, in units of `tol`. It is the covariance that must meet `tol`.
_SAMPLE_ERROR = 10
_HIDDEN_PEAK = 100  # A function that is this much larger below the spectrum than within it would cost two digits.
# Least squares gets this many nodes for each unit of log λ, and at least the second number: several for each term.
_NODES_PER_UNIT, _FEWEST_NODES = 40, 400
_ERROR_BETWEEN_NODES = 1.5  # Over that at the nodes, which come several to each wave of the error.

Values = TypeVar("Values", np.ndarray, torch.Tensor)


class Goal:
    """A function with a tolerance. It is γ² for the kind "covariance" and γ for "sample", and for "relative" it is any
    function that must have a small relative error. All arrays here are (members of the batch, nodes).

    Attributes:
        start: The least λ at which the function matters.
        profile: Its values at the spectrum's nodes.
        variance: An estimate of each member's mean variance, (members, 1), to which errors are relative.
    """

    def __init__(
        self,
        function: Function,
        spectrum: Spectrum,
        tol: float,
        kind: Literal["covariance", "sample", "relative"] = "covariance",
    ) -> None:
        self.function, self.spectrum, self.tol, self.kind = function, spectrum, tol, kind
        first = self._evaluate(spectrum.nodes)
        self.batch_shape, self.start, self.profile = first.shape[:-1], 0.0, first.reshape(-1, first.shape[-1])
        sizes = np.abs(self.profile)
        # A peak far below the lowest eigenvalue would swamp the rest in rounding, and need not be followed.
        if np.any(sizes.max(1) > _HIDDEN_PEAK * sizes[:, spectrum.counts > 0].max(1)) and spectrum.gap:
            self.start = spectrum.gap
            self.profile = self.values(np.maximum(spectrum.nodes, self.start))
        self.variance = spectrum.mean_variance(self.profile**2 if kind == "sample" else self.profile)[:, None]
        if not np.all((self.variance > 0) & np.isfinite(self.variance)):
            raise extreme_parameters(
                "The `density` is zero, or out of floating-point range, over the whole spectrum. Check its parameters."
            )

    def _evaluate(self, nodes: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return require_finite_density(self.function(nodes), nodes).detach().numpy()

    def values(self, nodes: np.ndarray) -> np.ndarray:
        """The function at these nodes, without gradients."""
        return self._evaluate(nodes).reshape(-1, len(nodes))

    @property
    def has_neighbours(self) -> bool:
        """Whether the function's derivatives may have detail that it lacks itself."""
        return isinstance(self.function, WithNeighbours)

    @property
    def family(self) -> "Goal":
        """The goal that a basis must be chosen for: this one, with its neighbours as further members."""
        return self._with_neighbours or self

    @cached_property
    def _with_neighbours(self) -> "Goal | None":
        if not isinstance(self.function, WithNeighbours):
            return None
        return Goal(self.function.family, self.spectrum, self.tol, self.kind)

    def without_neighbours(self) -> "Goal":
        if not isinstance(self.function, WithNeighbours):
            return self
        return Goal(self.function.function, self.spectrum, self.tol, self.kind)

    @property
    def wants_gradient(self) -> bool:
        return torch.is_grad_enabled() and self.function(self.spectrum.nodes[-1:]).requires_grad

    @cached_property
    def key(self) -> tuple:
        """Equal for goals with the same profile, tolerance and kind. Neighbours are not in it: see `family`."""
        return hashlib.blake2b(self.profile.tobytes()).digest(), self.batch_shape, self.tol, self.kind

    def first_change(self, fraction: float) -> float:
        """The least λ at which the function has moved from its value at `start` by this fraction of its size."""
        size = np.abs(self.profile[:, :1] if self.kind == "relative" else np.abs(self.profile).max(1, keepdims=True))
        moved = (np.abs(self.profile - self.profile[:, :1]) > fraction * size).any(0)
        return float(self.spectrum.nodes[np.argmax(moved) if moved.any() else -1])

    def log_nodes(self) -> np.ndarray:
        """Nodes for least squares: even in log λ from where the function starts to move, and denser at both ends."""
        bound = self.spectrum.nodes[-1]
        knee = bound * 16.0 ** np.floor(np.log2(self.first_change(0.01) / bound) / 4)
        span = np.log1p((bound - self.start) / knee)
        spacing = np.sin(np.linspace(0, np.pi / 2, max(_FEWEST_NODES, int(_NODES_PER_UNIT * span)))) ** 2
        return np.minimum(self.start + knee * np.expm1(span * spacing), bound)

    def weights(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """About the reciprocal of the error that each node can afford."""
        if self.kind == "relative":
            return 1 / np.abs(values)
        counts = self.spectrum.local_count(nodes) / self.variance
        if self.kind == "covariance":
            return counts
        return 2 * counts * _envelope(values) + np.sqrt(counts) / _SAMPLE_ERROR

    def excess(self, nodes: np.ndarray, values: np.ndarray, errors: np.ndarray) -> float:
        """The error over what is allowed, in the worst member."""
        if self.kind == "relative":
            return float(np.abs(errors / values).max() / self.tol)
        counts = self.spectrum.local_count(nodes)
        counts[1:] -= counts[:-1].copy()
        shares = counts / self.variance
        if self.kind == "covariance":
            return float((_envelope(errors) * shares).sum(1).max() / self.tol)
        in_covariance = (_envelope(errors * (2 * np.abs(values) + np.abs(errors))) * shares).sum(1)
        in_sample = np.sqrt((_envelope(errors) ** 2 * shares).sum(1)) / _SAMPLE_ERROR
        return float(np.maximum(in_covariance, in_sample).max() / self.tol)

    def deficit(self, values: Values, errors: Values) -> Values:
        """What must be added so that an approximate γ² stays non-negative, between the nodes too."""
        return (_ERROR_BETWEEN_NODES * abs(errors) - values).clip(0) * (self.kind == "covariance")


def _envelope(values: np.ndarray) -> np.ndarray:
    """At each node, the largest magnitude there or at any later node."""
    return np.maximum.accumulate(np.abs(values[:, ::-1]), axis=1)[:, ::-1]
