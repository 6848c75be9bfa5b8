"""The log prior as a function of θ: for a fit, the user's priors alone; for a posterior, a proper density in θ."""

from typing import NamedTuple

import numpy as np
import torch

from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.parameters.space import ParameterSpace
from gpmanifold._model.priors.prior import Prior, identity, prior_on
from gpmanifold._model.priors.saving import prior_text, transform_name

_STEP = 1e-4  # Of the differences that give a curvature, which loses twice as many digits as a slope does.


class LogPrior:
    """The sum of the priors' log densities, without Jacobians. A fit adds it to the log-likelihood."""

    def __init__(self, space: ParameterSpace, priors: list[Prior]) -> None:
        self.space, self.priors = space, priors

    def _now(self) -> float:
        return sum(prior.log_density() for prior in self.priors)

    def __call__(self, theta: np.ndarray) -> float:
        if not self.priors:
            return 0.0
        self.space.write(theta)
        return self._now()

    def has_prior(self, parameter: Parameter) -> bool:
        return any(prior.target is not None and prior.target.basic is parameter for prior in self.priors)

    def slopes(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the positive part of minus the Hessian."""
        size = len(theta)
        if not self.priors:
            return np.zeros(size), np.zeros((size, size))
        steps, middle = _STEP * np.eye(size), self(theta)
        above, below = (np.array([self(theta + sign * step) for step in steps]) for sign in (1, -1))
        owners, is_joint = (
            [each.parameter.owner for each in self.space.coordinates],
            any(not p.target for p in self.priors),
        )
        with np.errstate(invalid="ignore"):  # Beside the end of a support, the differences are ∞ − ∞.
            curvature, gradient = np.diag(2 * middle - above - below), (above - below) / (2 * _STEP)
            for i, j in zip(*np.triu_indices(size, 1), strict=True):
                if owners[i] is owners[j] or is_joint:
                    curvature[i, j] = curvature[j, i] = above[i] + above[j] - middle - self(theta + steps[i] + steps[j])
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature / _STEP**2, nan=0, posinf=0, neginf=0))
        return np.nan_to_num(gradient, nan=0, posinf=0, neginf=0), vectors * values.clip(0) @ vectors.T


class StatedPrior(NamedTuple):
    """A prior of a posterior, with what its summary says: the name of the quantity, and of the distribution."""

    prior: Prior
    label: str
    text: str


class ProperLogPrior(LogPrior):
    """A density in θ: the user's priors, a default for each free parameter that has none, and the Jacobians.

    The Jacobian matrix is block triangular, since only a range depends on a coordinate that is not its own, that of β.
    The bounds of the coordinates cut the density off.

    Attributes:
        stated: Those of the free parameters in their order, and then any that only multiply these.
    """

    def __init__(self, users: LogPrior) -> None:
        space, self.stated = users.space, []
        self._complete: list[Prior] = []
        for each in space.coordinates:
            each.lower, each.upper = (
                max(each.lower, each.read() - each.period / 2),
                min(each.upper, each.read() + each.period / 2),
            )
        for parameter in space.free:
            covered = [each for prior in self._complete for each in prior.replaces]
            if parameter not in covered:
                options = (p for p in users.priors if parameter in p.replaces and not set(p.replaces) & set(covered))
                given = next(options, None)
                self.stated.append(_default(parameter) if given is None else _stated(given))
                self._complete.append(self.stated[-1].prior)
        self.stated += [_stated(prior) for prior in users.priors if prior not in self._complete]
        super().__init__(space, [each.prior for each in self.stated])

    def _now(self) -> float:
        total = super()._now()
        for prior in self._complete:
            coordinates = [each for each in self.space.coordinates if each.parameter in prior.replaces]
            total += prior.replaces[0].log_jacobian(prior.quantity, coordinates)
        return total

    def along_scale(self, theta: np.ndarray, scaled: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The change in the log density when the log variances in the mask `scaled` all move by each of `shifts`."""
        total = np.zeros(len(shifts) + 1)
        for place in np.flatnonzero(scaled):
            prior = next(each for each in self._complete if self.space.coordinates[place].parameter in each.replaces)
            assert prior.transform is not None  # A variance belongs to no module, so it has no closure.
            variances = torch.from_numpy(theta[place] + np.append(shifts, 0)).exp()[:, None]
            quantities, lower = prior.transform(variances), prior.transform(variances * np.exp(-_STEP))
            densities = prior.distribution.log_prob(quantities).reshape(len(total), -1).sum(1)
            total += (densities + (quantities - lower).abs().log()[:, 0]).numpy()
        return total[:-1] - total[-1]


def _stated(prior: Prior) -> StatedPrior:
    label = prior.name
    if prior.transform not in (None, identity):
        label = f"{transform_name(prior.transform) or getattr(prior.transform, '__name__', 'transformed')}({label})"
    return StatedPrior(prior, label, prior_text(prior.distribution))


def _default(parameter: Parameter) -> StatedPrior:
    shown = parameter.shown_as or parameter
    distribution, text, label, read = parameter.default_prior()
    prior = prior_on(shown, distribution)
    if read is not None:
        prior.quantity, prior.transform = read, None
    return StatedPrior(prior, label.format(prior.name), f"{text} (default)")
