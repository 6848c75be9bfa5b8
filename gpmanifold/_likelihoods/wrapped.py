"""A GPyTorch likelihood behind our interface. Derivatives come from autograd."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from gpytorch.likelihoods import BernoulliLikelihood
from scipy import special
from torch import Tensor, distributions

from gpmanifold._inputs import refuse_rows
from gpmanifold._likelihoods.likelihood import Likelihood, Observations
from gpmanifold._likelihoods.quadrature import bisect
from gpmanifold._likelihoods.special import on_tensors

# torch has no distribution function for these.
_SURVIVAL = {
    distributions.Bernoulli: lambda d, y: d.probs,
    distributions.Beta: lambda d, y: on_tensors(special.betainc, d.concentration0, d.concentration1, 1 - y),
    distributions.Binomial: lambda d, y: on_tensors(special.betainc, y + 1, d.total_count - y, d.probs),
    distributions.Geometric: lambda d, y: (1 - d.probs) ** (y + 1),
    distributions.NegativeBinomial: lambda d, y: on_tensors(special.betainc, y + 1, d.total_count, d.probs),
    distributions.Poisson: lambda d, y: on_tensors(special.gammainc, y + 1, d.rate),
    distributions.StudentT: lambda d, y: on_tensors(special.stdtr, d.df, (d.loc - y) / d.scale),
}


class Wrapped(Likelihood):
    """Holds a float64 copy of the module, whose parameters a fit may change in place."""

    link = "own"

    def __init__(self, module: Any) -> None:
        self.name = type(module).__name__
        super().__init__()
        with torch.inference_mode(False):
            self.module = copy.deepcopy(module).to("cpu", torch.float64)
        eta = torch.tensor([0, 0.5, 1], dtype=torch.float64)
        try:
            probe = self.given(eta)
        except (TypeError, RuntimeError) as error:
            raise ValueError(
                f"`likelihood` must give a distribution from the linear predictor alone ({error})."
            ) from error
        if not isinstance(probe, distributions.Distribution) or probe.batch_shape + probe.event_shape != (3,):
            raise ValueError(f"`likelihood` must give a torch distribution of one value a point, but gave {probe}.")
        if isinstance(probe, distributions.Laplace):
            raise self._flat()
        try:
            allowed = probe.support or distributions.constraints.real
        except NotImplementedError:
            allowed = distributions.constraints.real
        self.discrete = allowed.is_discrete
        self._shifts = hasattr(probe, "loc") and probe.loc.equal(eta)
        binary = allowed is distributions.constraints.boolean
        low = getattr(allowed, "lower_bound", 0 if binary else -math.inf)
        high = getattr(allowed, "upper_bound", 1 if binary else math.inf)
        self.support = torch.as_tensor(low).min().item() * 1.0, torch.as_tensor(high).max().item() * 1.0

    def _flat(self) -> ValueError:
        return ValueError(
            f"`likelihood`, a {self.name}, has no curvature in the linear predictor, which the Laplace approximation "
            'needs. For heavy tails, use "student_t".'
        )

    def given(self, eta: Tensor) -> Any:
        """The distribution of y, for a flat η."""
        return self.module.forward(eta.reshape(-1))

    def with_values(self, **values: float) -> Self:
        if values:
            raise ValueError(f"{list(values)} cannot be set by name: set them on the {self.name} itself.")
        return self

    def frozen(self) -> Likelihood:
        return Wrapped(self.module)

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        (low, high), seen = self.support, ~np.isnan(y)
        remedy = f"A {self.name} takes {'whole numbers' if self.discrete else 'values'} between {low:g} and {high:g}."
        refuse_rows((y < low) | (y > high) | (self.discrete & (y % 1 > 0)), "`y` cannot be observed", remedy)
        if not seen.any():
            return
        values, wrong = torch.from_numpy(y[seen]), np.zeros(len(y), bool)
        response = Observations(values, torch.ones_like(values), torch.ones_like(values))
        wrong[seen] = ~self.kernel(torch.zeros_like(values), response).isfinite().numpy()
        refuse_rows(wrong, "`y` has no finite log density", remedy)
        if not any(self.derivatives(eta, response)[1].any() for eta in (0 * values + 0.3, self.focus(response)[0])):
            raise self._flat()

    def start(self, response: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        if self.support[0] == -math.inf:
            return self, self.focus(response)[0]
        # A count of 0 has its peak at infinity: a weak pull towards 0 keeps it finite.
        ends = torch.full_like(response.y, 30)
        return self, bisect(lambda eta: self.derivatives(eta, response)[0] - eta / 4, -ends, ends, 30)

    def kernel(self, eta: Tensor, response: Observations) -> Tensor:
        eta, y = torch.broadcast_tensors(eta, response.y)
        if type(self.module).forward is BernoulliLikelihood.forward:
            # Its own probabilities round to 0 and 1, where the slope is lost.
            return torch.special.log_ndtr((2 * y - 1) * eta)
        return self.given(eta).log_prob(y.reshape(-1)).reshape(eta.shape)

    def constant(self, response: Observations) -> Tensor:
        return torch.zeros_like(response.y)

    def derivatives(self, eta: Tensor, response: Observations) -> tuple[Tensor, Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            eta = eta.detach().clone().requires_grad_()
            values = [self.kernel(eta, Observations(*(column.clone() for column in response)))]
            for _ in range(3):
                total = values[-1].sum() + 0 * eta.sum()
                values.append(torch.autograd.grad(total, eta, create_graph=True)[0])
        return values[1].detach(), values[2].detach(), values[3].detach()

    @torch.no_grad()
    def information(self, eta: Tensor, response: Observations) -> Tensor:
        if self._shifts and isinstance(given := self.given(eta), distributions.StudentT):
            return ((given.df + 1) / (given.df + 3) / given.scale.square()).reshape(eta.shape)
        curvature = -self.derivatives(eta, response)[1]
        return curvature.clamp_min(max(1e-8 * curvature.abs().mean().item(), 1e-300))

    @torch.no_grad()
    def mean(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return self._moment(eta, "mean")

    @torch.no_grad()
    def variance(self, eta: Tensor) -> Tensor:
        return self._moment(eta, "variance")

    def _moment(self, eta: Tensor, name: str) -> Tensor:
        try:
            return getattr(self.given(eta), name).reshape(eta.shape).detach()
        except NotImplementedError as error:
            raise ValueError(
                f'The distribution of a {self.name} has no `{name}`. Add it, or use scale="link".'
            ) from error

    @torch.no_grad()
    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return self.given(eta).sample().reshape(eta.shape).double()

    @torch.no_grad()
    def survival(self, eta: Tensor, response: Observations) -> Tensor:
        eta, y = torch.broadcast_tensors(eta, response.y)
        given = self.given(eta)
        known = (method for kind, method in _SURVIVAL.items() if isinstance(given, kind))
        try:
            return next(known, lambda d, y: 1 - d.cdf(y))(given, y.reshape(-1)).reshape(eta.shape)
        except NotImplementedError as error:
            raise ValueError(
                f"The distribution of a {self.name} has no `cdf`. Add it, or work with samples."
            ) from error

    def focus(self, response: Observations) -> tuple[Tensor, Tensor]:
        y = response.y
        # On the whole line η is likely to be in the units of y, and otherwise to pass through a link.
        reach = 30 + 10 * y.abs() if self.support[0] == -math.inf else torch.full_like(y, 30)

        @torch.no_grad()
        def rise(eta: Tensor) -> Tensor:
            step = 1e-6 * (1 + eta.abs())
            change = self.kernel(torch.stack([eta - step, eta + step]), response).diff(dim=0)[0]
            # Where a link has saturated or overflowed, the peak lies inwards.
            return torch.where(change.abs() > 0, change, -eta)

        peak = bisect(rise, -reach, reach, 30 if self.support[0] == -math.inf else 16)
        width = self.derivatives(peak, response)[1].abs().rsqrt().nan_to_num(1, 1)
        return peak, width if self._shifts else width.clamp_max(0.5)
