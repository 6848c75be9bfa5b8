"""The posterior of the linear predictor given the parameters. The coefficients are uncertain too.

For other than Gaussian data it is the normal approximation at the mode, with its mean corrected for the skew.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpmanifold._fitting.gaussian import Regression
from gpmanifold._fitting.mode import find_mode, skew
from gpmanifold._fitting.objective import Solver
from gpmanifold._fitting.targets import Targets
from gpmanifold._inference.system import System
from gpmanifold._latent.explicit import dense_root
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._model.priors import CoefficientPrior
from gpmanifold._model.state import State
from gpmanifold._model.team import Team

_DRAW_ENTRIES = 2**24


class Conditional:
    """Attributes:
    coefficients: Their mean, on the design.
    covariance: Theirs.
    """

    system: System
    _fields: Callable[[StackSites], Tensor]

    def __init__(
        self,
        solver: Solver,
        state: State,
        prior: CoefficientPrior,
        known: tuple[Tensor, Tensor] | None = None,
        guess: Tensor | None = None,
        *,
        repeated: bool = False,
    ) -> None:
        """The coefficients and their covariance must be `known`, with a `guess` at the mode, unless the data are
        Gaussian. `repeated` says that the solver will be asked for other parameters too."""
        self.state, self._data = state, (data := solver.data)

        def build(noise: Tensor) -> System:
            stack, laplace = solver.prior(state, noise), guess is not None
            return solver.router.system(stack, data.sites, noise, repeated=repeated, reweighted=laplace)

        if guess is None:
            self.system = build(data.known_noise + state.likelihood.values["noise"])
            self._fit_gaussian(prior, known)
        else:
            assert known is not None
            self.coefficients, self.covariance = known
            self._fit_mode(build, guess)

    def _fit_gaussian(self, prior: CoefficientPrior, known: tuple[Tensor, Tensor] | None) -> None:
        data = self._data
        if known is None:
            ordinary, residual = data.trend.regress(data.design, data.y - data.offset, Team())
        else:
            ordinary, residual = known[0], data.y - data.offset - data.design @ known[0]
        columns = torch.column_stack([residual, data.design])
        solution, smoothed = self.system.smooth(columns, 1e-4)
        shift, self.covariance = (
            Regression.solve(columns, solution, ordinary, prior, Team())[:2]
            if known is None
            else (0 * ordinary, known[1])
        )
        mix = torch.block_diag(torch.ones(1, 1), torch.eye(len(shift))).double()
        mix[1:, 0] = -shift
        self.coefficients, self._solution, self._fields = (
            ordinary + shift,
            solution @ mix,
            lambda at: smoothed(at) @ mix,
        )
        self._observed = data.y

    def _fit_mode(self, build: Callable[[Tensor], System], guess: Tensor) -> None:
        data, likelihood = self._data, self.state.likelihood
        mode = find_mode(build, likelihood, data.response, data.offset + data.design @ self.coefficients, guess)
        self.system, self.mode = mode.system, mode.eta
        _, change, move = skew(mode, likelihood.derivatives(mode.eta, data.response)[2])
        solved, smoothed = self.system.smoothed_fields(data.design, 1e-4)
        weights = (mode.weights + change)[:, None]
        fields = torch.column_stack([self.system.fields(weights), smoothed])
        self._solution, self._fields = torch.column_stack([weights, solved]), lambda at: at.gather(fields)
        self._observed = mode.eta + move

    @property
    def prior(self) -> Stack:
        return self.system.prior

    def _locate(self, targets: Targets) -> tuple[Tensor, Tensor]:
        """The mean, and how it moves with the coefficients' standardised errors."""
        values = self._fields(targets.sites)
        mean = targets.offset + targets.design @ self.coefficients + values[:, 0]
        return mean, (targets.design - values[:, 1:]) @ dense_root(self.covariance)

    def moments(self, targets: Targets) -> tuple[Tensor, Tensor]:
        """The mean and the variance at each target."""
        mean, leverage = self._locate(targets)
        variance = self.system.posterior_variance(targets.sites) + leverage.square().sum(1)
        return mean, sum((term.variance(sites) for term, sites in targets.unseen), variance)

    def draws(self, targets: Targets, count: int) -> Tensor:
        """(count, targets), from torch's global random stream."""
        mean, leverage = self._locate(targets)
        draws = mean + torch.randn(count, leverage.shape[1], dtype=torch.float64) @ leverage.T
        draws += self.system.posterior_deviations(targets.sites, count).T
        for term, sites in targets.unseen:
            if term.copies > 1 and len(sites) < min(count * term.copies, 3000):
                draws += torch.randn_like(draws) @ dense_root(term.cross(sites, sites)).T
                continue
            for part in draws.split(max(1, _DRAW_ENTRIES // term.size)) if count else ():
                part += sites.gather(term.draw(torch.randn(term.size, len(part), dtype=torch.float64))).T
        return draws

    def observed(self) -> Targets:
        """The observations as targets."""
        return Targets(self._data.sites, [], self._data.design, self._data.offset)

    def left_out(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance that all the other rows give each Gaussian observation, or else each predictor."""
        weights, solved = self._solution[:, 0], self._solution[:, 1:]
        precision = self.system.inverse_diagonal() - (solved @ self.covariance * solved).sum(1)
        if self.state.likelihood.name == "gaussian":
            variance = 1 / precision.clamp_min(1e-300)
        else:  # 1 / precision − noise, which would cancel where the weight is small.
            variance = self.moments(self.observed())[1] / (self.system.noise * precision).clamp_min(1e-8)
        return self._observed - weights * variance, variance
