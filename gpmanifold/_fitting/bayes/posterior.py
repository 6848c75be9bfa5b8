"""The posterior of a fit's parameters, and predictions that mix over it."""

import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._eager import eager
from gpmanifold._fitting import storage
from gpmanifold._fitting.bayes import export, joint
from gpmanifold._fitting.bayes.draws import Draws, complete
from gpmanifold._fitting.bayes.integration import doubts, integrate
from gpmanifold._fitting.bayes.marginal import Marginal
from gpmanifold._fitting.bayes.priors import Priors, Statement, describe
from gpmanifold._fitting.conditional import Conditional
from gpmanifold._fitting.objective import Objective
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.setup import require_whole, resumed_objective
from gpmanifold._fitting.summary import coefficient_names, table
from gpmanifold._fitting.targets import Request, extra_noise
from gpmanifold._inputs import warn
from gpmanifold._laplacian.metrics import Anisotropy
from gpmanifold._likelihoods.distributions import normal_log_density
from gpmanifold._likelihoods.prediction import Prediction, as_left_out, predictive
from gpmanifold._model.parameters import Parameters


@eager
class Posterior:
    """What `Fit.posterior` returns. Predictions and samples mix over up to 32 draws that stand for all the others.

    Attributes:
        parameters: Equally weighted draws by the names in `Fit.parameters`: (draws,), or (draws, k) for a vector. An
            anisotropy's angles lie within 90° of their circular mean, so they may pass 0 or 180.
        coefficients: (draws, p).
        coefficient_names: Their names.
        effective_size: The number of independent, exact draws that would give the parameters' means as accurately.
        pareto_k: The shape of the importance weights' tail. Above 0.7, part of the posterior may have been missed.
        evaluations: How many times the likelihood was computed, after the search for the mode.
    """

    @torch.no_grad()
    def __init__(self, record: Record, objective: Objective, priors: Priors, draws: Draws, report: dict) -> None:
        self._record, self._solver, self._priors, self._draws = record, objective.solver, priors, draws
        self._coefficient_prior, self._report, parameters = objective.coefficient_prior, report, objective.parameters
        self.effective_size, self.pareto_k, self.evaluations = (report[key] for key in ("size", "k", "evaluations"))
        self._states = [parameters.at(theta) for theta in draws.theta[draws.chosen]]
        self._parameters, named = parameters, parameters.named
        columns = _read(parameters, draws.theta, [partial(getattr, one, "value") for one in named.values()])
        self.parameters = dict(zip(named, columns, strict=True))
        for name, one in named.items():
            if isinstance(one.owner, Anisotropy) and one.attribute == "angle":
                self.parameters[name] = _unwrapped(self.parameters[name])
        self.coefficients = torch.from_numpy(draws.coefficients) @ record.data.trend.to_natural.T
        self.coefficient_names = coefficient_names(record)

    def __getstate__(self) -> dict[str, Any]:
        return {"fit": storage.pack(self._record), "draws": self._draws._asdict(), "report": self._report}

    def __setstate__(self, state: dict[str, Any]) -> None:
        record = storage.unpack(state["fit"])
        Posterior.__init__(self, record, *_set_up(record), Draws(**state["draws"]), state["report"])

    def _conditional(self, place: int) -> Conditional:
        mode, moments = self._record.mode, (self._draws.means[place], self._draws.covariances[place])
        known = None if mode is None else (torch.from_numpy(moments[0]), torch.from_numpy(moments[1]))
        return Conditional(self._solver, self._states[place], self._coefficient_prior, known, mode, repeated=True)

    def _shares(self, count: int) -> Iterator[tuple[Conditional, Tensor]]:
        places = torch.randperm(len(self._states))[torch.randperm(count) % len(self._states)]
        for place in places.unique().tolist():
            yield self._conditional(place), (places == place).nonzero()[:, 0]

    def _mix(self, moments: Callable[[Conditional], tuple[Tensor, Tensor]]) -> list[Tensor]:
        """The means and the variances (sets of parameters, points). One system lives at a time."""
        each = [moments(self._conditional(place)) for place in range(len(self._states))]
        return [torch.stack(part) for part in zip(*each, strict=True)]

    def _predict(self, request: Request, scale: str, noise: bool) -> Prediction:
        known, sizes = (
            extra_noise(self._record, request, noise),
            {"exposure": request.exposure, "trials": request.trials},
        )
        likelihoods = [state.likelihood for state in self._states]
        means, variances = self._mix(lambda each: each.moments(request.targets(each.state, each.prior)))
        return predictive(likelihoods, means, variances + known, scale=scale, noise=noise, **sizes)

    @torch.no_grad()
    def predict(self, x: Any, *, noise: bool = False, known_noise: Any = None, **options: Any) -> Prediction:
        """As `Fit.predict`, with its options, and with the parameters' uncertainty.

        Each call factors a matrix for each set of parameters, so ask for all the points at once.
        """
        return self._predict(*joint.read_request(self._record, x, known_noise, **options), noise)

    @torch.no_grad()
    def sample(self, x: Any, count: int, **options: Any) -> Tensor:
        """As `Fit.sample`, with its options, and with the parameters' uncertainty."""
        joint.require_whole_number(count, "count", 0)
        request, scale = joint.read_request(self._record, x, **options)
        result = torch.empty(count, request.count, dtype=torch.float64)
        for rows, draws, _ in joint.pieces(self._shares, count, request, scale):
            result[rows] = draws
        return result

    @torch.no_grad()
    def simulate(self, count: int) -> Tensor:
        """As `Fit.simulate`: draws (count, m) from the posterior predictive distribution at the observations."""
        return joint.simulate(self._shares, self._record.data, count)

    @torch.no_grad()
    def excursion(self, x: Any, threshold: Any, *, above: bool = True, count: int = 2000, **options: Any) -> Tensor:
        """As `Fit.excursion`, with the parameters' uncertainty."""
        request, scale = joint.read_request(self._record, x, **options)
        return joint.excursion(
            self._shares, request, lambda: self._predict(request, scale, False), threshold, above, scale, count
        )

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        """As `Fit.leave_one_out`, mixed over the parameters, whose posterior still holds every row."""
        likelihoods, (_, exposure, trials) = [state.likelihood for state in self._states], self._record.data.response
        noise = likelihoods[0].name != "gaussian"  # Or else it is in the variances.
        moments, sizes = self._mix(Conditional.left_out), {"exposure": exposure, "trials": trials}
        return as_left_out(predictive(likelihoods, *moments, scale="response", noise=noise, **sizes))

    def _varying(self) -> dict[str, Tensor]:
        draws = self.parameters.items()
        return {name: each for name, each in draws if ((each - each[0]).abs() > 1e-12 * each.abs()).any()}

    def summary(self) -> str:
        """Means, standard deviations and quantiles as a table, then the priors, and any warnings."""
        named = [*self._varying().items(), *zip(self.coefficient_names, self.coefficients.T, strict=True)]
        levels = torch.tensor([0.025, 0.5, 0.975], dtype=torch.float64)
        rows = [
            (f"{name}[{entry}]" if each.ndim > 1 else name, column.mean(), column.std(), *column.quantile(levels))
            for name, each in named
            for entry, column in enumerate(each.reshape(len(each), -1).T)
        ]
        on_coefficients = self._record.search.priors.get("coefficients")
        kind = "" if self._record.mode is None else " (Laplace)"
        lines = [
            f"{len(self.coefficients):,} draws, effective size {self.effective_size:.0f}, Pareto k "
            f"{self.pareto_k:.2f}, from {self.evaluations} evaluations{kind}\n",
            table(("mean", "std. dev.", "2.5%", "median", "97.5%"), rows, (4, 3, 4, 4, 4)),
            "\nPriors",
            *(f"  {each.label}: {each.text}" for each in self._priors.statements),
            f"  coefficients: {'flat (default)' if on_coefficients is None else describe(on_coefficients)}",
        ]
        rows_of = zip(self.coefficient_names, self._record.data.trend.mixing, strict=True)
        if held := [name for name, row in rows_of if not row.any()]:
            lines.append(f"  {', '.join(held)}: held at 0, being collinear with earlier columns")
        return "\n".join([*lines, *(f"\n{note}" for note in self._report["notes"])])

    def __repr__(self) -> str:
        return self.summary()

    @torch.no_grad()
    def to_arviz(self, *, predictive: bool = True) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x, with the draws as one chain.

        ArviZ's own effective sizes count the draws as exact: `effective_size` is the one to report.

        Args:
            predictive: Whether to add `posterior_predictive` and `log_likelihood`, each (draws, m) under the name
                `"y"`, from torch's global random stream. Their draws are paired with each other, but not with those of
                the parameters. The log-likelihood is that given the linear predictor.
        """
        data, count = self._record.data, len(self.coefficients)
        coefficients = {"coefficients": self.coefficients} if self.coefficient_names else {}
        groups = {"posterior": self._varying() | coefficients, "observed_data": {"y": data.y}}
        if predictive:
            new, densities = torch.empty(2, count, len(data), dtype=torch.float64)
            for rows, eta, likelihood in joint.pieces(self._shares, count, None, "link"):
                new[rows] = joint.observe(data, eta, likelihood)
                if likelihood.name == "gaussian":
                    spread = (data.known_noise + likelihood.values["noise"]).sqrt()
                    densities[rows] = normal_log_density((data.y - eta) / spread) - spread.log()
                else:
                    densities[rows] = likelihood.log_density(eta, data.response)
            groups |= {"posterior_predictive": {"y": new}, "log_likelihood": {"y": densities}}
        arrays = {group: {name: each.numpy().copy() for name, each in held.items()} for group, held in groups.items()}
        return export.to_arviz(arrays, self.coefficient_names)


def _read(parameters: Parameters, draws: np.ndarray, readers: list[Callable[[], Tensor]]) -> list[Tensor]:
    rows = []
    for theta in draws:
        parameters.write(theta)
        rows.append([read().clone() for read in readers])
    columns = (torch.stack(each) for each in zip(*rows, strict=True))
    return [each.flatten() if each[0].numel() == 1 else each for each in columns]


def _unwrapped(angles: Tensor) -> Tensor:
    doubled = torch.deg2rad(2 * angles)
    middle = torch.rad2deg(torch.atan2(doubled.sin().mean(), doubled.cos().mean())) / 2 % 180
    return angles - 180 * ((angles - middle) / 180).round()


def statements_of(posterior: Posterior) -> list[tuple[Statement, Tensor]]:
    """Each prior, and the posterior draws of what it is a prior on."""
    statements = posterior._priors.statements
    columns = _read(posterior._parameters, posterior._draws.theta, [each.read for each in statements])
    return list(zip(statements, columns, strict=True))


def observations_of(model: Any) -> Tensor:
    """Of a fit or a posterior."""
    return model._record.data.y


def _set_up(record: Record) -> tuple[Objective, Priors]:
    objective = resumed_objective(record)
    return objective, Priors(objective, record)


@torch.no_grad()
def posterior_of(record: Record, count: int, seed: int, most: int | None, progress: bool | None) -> Posterior:
    from tqdm.auto import tqdm

    joint.require_whole_number(count, "draws", 2)
    joint.require_whole_number(seed, "seed", 0)
    joint.require_whole_number(10 if most is None else most, "max_evaluations", 10)
    require_whole(record, "`posterior`")
    for note in record.estimates.notes:
        if "`y` is constant" in note or ('{"coefficients"' in note and "coefficients" not in record.search.priors):
            raise ValueError(f"This model has no proper posterior. {note}")
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    rng, (objective, priors) = np.random.default_rng(seed).spawn(1)[0], _set_up(record)
    with tqdm(desc="Integrating", unit=" evaluations", disable=not progress) as bar:
        marginal = Marginal(objective, priors)
        most = most or min(100 * len(marginal.centre) + 100, 1000) * math.ceil(math.sqrt(count / 1000))
        integral = integrate(marginal, count, most, rng, bar.update)
    report = {"size": integral.effective_size, "k": integral.pareto_k, "evaluations": len(integral.points)}
    for note in (notes := doubts(integral, count)):
        warn(note)
    return Posterior(record, objective, priors, complete(objective, marginal, integral, rng), report | {"notes": notes})
