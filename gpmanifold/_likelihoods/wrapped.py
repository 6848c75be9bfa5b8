"""A GPyTorch likelihood behind our interface. Derivatives come from autograd."""

import contextlib
import copy
import math
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from gpytorch.likelihoods import BernoulliLikelihood
from scipy import special
from torch import Tensor, distributions

from gpmanifold._inputs import refuse_rows
from gpmanifold._likelihoods.continuous import STARTING_NOISE_SHARE, robust_variance, without_outliers
from gpmanifold._likelihoods.likelihood import Likelihood, Observations
from gpmanifold._likelihoods.links import OWN
from gpmanifold._likelihoods.quadrature import bisect
from gpmanifold._likelihoods.special import on_tensors

# The peak of a row's density is sought within this |η|, which through a log or a logit covers 13 orders of magnitude.
_LINK_RANGE = 30
# Where η may be in the units of y, the search goes farther by this multiple of |y|.
_UNIT_RANGE = 10
# A count of 0 has its peak at infinity. A normal prior on η with this variance keeps its starting value finite.
_STARTING_PRIOR_VARIANCE = 4
# The survival functions of the distributions for which torch has no `cdf`.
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
    """A user's likelihood. It holds a float64 copy of the module, whose parameters a fit may change in place."""

    links = (OWN,)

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
            raise self._no_curvature()
        try:
            allowed = probe.support or distributions.constraints.real
        except NotImplementedError:
            allowed = distributions.constraints.real
        self.discrete = allowed.is_discrete
        # Whether η is the distribution's location, as for a normal or Student's t.
        self._is_location = hasattr(probe, "loc") and probe.loc.equal(eta)
        binary = allowed is distributions.constraints.boolean
        low = getattr(allowed, "lower_bound", 0 if binary else -math.inf)
        high = getattr(allowed, "upper_bound", 1 if binary else math.inf)
        self.support = torch.as_tensor(low).min().item() * 1.0, torch.as_tensor(high).max().item() * 1.0

    @cached_property
    def _unit(self) -> float | None:
        """The change in the mean of y for a unit of η, if far from 0 the mean is linear in η, as under a softplus."""
        if self._is_location and self.support[0] == -math.inf:
            return 1.0
        for side in (1, -1):
            # A mean that grows as exp η is still finite at these values. A module may refuse them, or have no mean.
            with contextlib.suppress(ValueError):
                first, second = self.mean(side * torch.tensor([40.0, 60, 80], dtype=torch.float64)).diff().tolist()
                if 0 < abs(first) < math.inf and abs(second / first - 1) < 1e-3:
                    return abs(first) / 20
        return None

    @property
    def predictor_has_units(self) -> bool:
        return self._unit is not None

    @property
    def mean_growth(self) -> float:
        return 1.0 if self.support[0] == 0 else 0.0

    def _no_curvature(self) -> ValueError:
        """The error for a density that is piecewise linear in η."""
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
        observations = Observations(values, torch.ones_like(values), torch.ones_like(values))
        wrong[seen] = ~self.kernel(torch.zeros_like(values), observations).isfinite().numpy()
        refuse_rows(wrong, "`y` has no finite log density", remedy)
        if not any(
            self.derivatives(eta, observations)[1].any() for eta in (0 * values + 0.3, self.focus(observations)[0])
        ):
            raise self._no_curvature()

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        y = observations.y
        if self.support[0] == -math.inf:
            eta = y.clone() if self._is_location else self.focus(observations)[0]
            if self._is_location and isinstance(self.given(y), distributions.StudentT):
                eta = without_outliers(y - offset) + offset
            return self._with_starting_noise(y - offset if self._is_location else y), eta

        def penalised_slope(eta: Tensor) -> Tensor:
            return self.derivatives(eta, observations)[0] - eta / _STARTING_PRIOR_VARIANCE

        ends = torch.full_like(y, _LINK_RANGE)
        eta = bisect(penalised_slope, -ends, ends, 30)
        if self.predictor_has_units:
            # The prior suits only a link's scale, so rows whose peak lies above 0 start at that peak.
            peak = self.focus(observations)[0]
            eta = torch.where(
                (self.saturating_side(observations) == 0) & (self.mean(peak) > self.mean(0 * y)), peak, eta
            )
        return self, eta

    def _with_starting_noise(self, values: Tensor) -> "Wrapped":
        """A copy whose noise suits the scale of these values, if the module has a free noise at GPyTorch's default."""
        started = Wrapped(self.module)
        holder = getattr(started.module, "noise_covar", started.module)
        raw, allowed = getattr(holder, "raw_noise", None), getattr(holder, "raw_noise_constraint", None)
        if raw is None or allowed is None or raw.any() or not raw.requires_grad:
            return self
        noise = allowed.lower_bound + STARTING_NOISE_SHARE * robust_variance(values)
        if not (noise < allowed.upper_bound).all():
            return self  # The user's bound says where the noise lies.
        raw.data.copy_(allowed.inverse_transform(noise))
        return started

    def saturating_side(self, observations: Observations) -> Tensor:
        y = observations.y
        is_at_end = ((y == self.support[0]) | (y == self.support[1])) & self.discrete
        # The link may rise or fall. A row saturates if its density moves one way over the whole range of a link.
        slopes = torch.stack([self.derivatives(torch.full_like(y, eta), observations)[0] for eta in (-8.0, 0.0, 8.0)])
        return torch.where(is_at_end & (slopes * slopes[1] >= 0).all(0), slopes[1].sign(), 0)

    def derivative_focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        focus, width = self.focus(observations)
        return focus, width / 2

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        eta, y = torch.broadcast_tensors(eta, observations.y)
        if type(self.module).forward is BernoulliLikelihood.forward:
            # Its own probabilities round to 0 and 1, where the slope is lost.
            return torch.special.log_ndtr((2 * y - 1) * eta)
        return self.given(eta).log_prob(y.reshape(-1)).reshape(eta.shape)

    def constant(self, observations: Observations) -> Tensor:
        return torch.zeros_like(observations.y)

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            eta = eta.detach().clone().requires_grad_()
            values = [self.kernel(eta, Observations(*(column.clone() for column in observations)))]
            for _ in range(3):
                total = values[-1].sum() + 0 * eta.sum()
                values.append(torch.autograd.grad(total, eta, create_graph=True)[0])
        return values[1].detach(), values[2].detach(), values[3].detach()

    @torch.no_grad()
    def information(self, eta: Tensor, observations: Observations) -> Tensor:
        if self._is_location and isinstance(given := self.given(eta), distributions.StudentT):
            return ((given.df + 1) / (given.df + 3) / given.scale.square()).reshape(eta.shape)
        curvature = -self.derivatives(eta, observations)[1]
        return curvature.clamp_min(max(1e-8 * curvature.abs().mean().item(), 1e-300))

    @torch.no_grad()
    def mean(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return self._moment(eta, "mean")

    @torch.no_grad()
    def variance(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return self._moment(eta, "variance")

    def scatter(self, eta: Tensor, exposure: Tensor, trials: Tensor) -> Tensor:
        return self.variance(eta).sqrt().nan_to_num(1, 1)

    def _moment(self, eta: Tensor, name: str) -> Tensor:
        """The `mean` or the `variance` of the module's distribution."""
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
    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        eta, y = torch.broadcast_tensors(eta, observations.y)
        given = self.given(eta)
        known = (method for kind, method in _SURVIVAL.items() if isinstance(given, kind))
        try:
            return next(known, lambda d, y: 1 - d.cdf(y))(given, y.reshape(-1)).reshape(eta.shape)
        except NotImplementedError as error:
            raise ValueError(
                f"The distribution of a {self.name} has no `cdf`. Add it, or work with samples."
            ) from error

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        y = observations.y
        # On the whole line η is likely to be in the units of y, and otherwise to pass through a link.
        is_wide = self.support[0] == -math.inf or self.predictor_has_units
        end = _LINK_RANGE + _UNIT_RANGE * y.abs() / (self._unit or 1) if is_wide else torch.full_like(y, _LINK_RANGE)

        @torch.no_grad()
        def rise(eta: Tensor) -> Tensor:
            """A number with the sign of the density's slope. Differences are much cheaper than autograd."""
            step = 1e-6 * (1 + eta.abs())
            change = self.kernel(torch.stack([eta - step, eta + step]), observations).diff(dim=0)[0]
            # Where a link has saturated or overflowed, the peak lies inwards.
            return torch.where(change.abs() > 0, change, -eta)

        peak = bisect(rise, -end, end, 30 if is_wide else 16)
        width = self.derivatives(peak, observations)[1].abs().rsqrt().nan_to_num(1, 1)
        # A link bends on a scale of its own, unless the peak lies where the mean is linear in η.
        is_linear = (peak.abs() > _LINK_RANGE) & self.predictor_has_units | self._is_location
        return peak, torch.where(is_linear, width, width.clamp_max(0.5))
