"""The posterior of a fit's parameters, and predictions that mix over it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._eager import eager
from gpmanifold._fitting import storage
from gpmanifold._fitting.bayes import export
from gpmanifold._fitting.bayes.draws import Draws, complete
from gpmanifold._fitting.bayes.integration import doubts, integrate
from gpmanifold._fitting.bayes.marginal import Marginal
from gpmanifold._fitting.conditioning.predicting import posterior_at_draw
from gpmanifold._fitting.conditioning.predictor import PredictorPosterior
from gpmanifold._fitting.cross_validation import cross_validate
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.results import summary
from gpmanifold._fitting.results.answers import Answers, require_whole_number
from gpmanifold._fitting.results.separating_rows import without_separating_rows
from gpmanifold._fitting.results.summing import total_of
from gpmanifold._fitting.search.objective import Objective
from gpmanifold._fitting.search.run import progress_bar
from gpmanifold._fitting.search.setup import require_resumable, resumed_objective, resumed_space
from gpmanifold._inputs import tail_of
from gpmanifold._likelihoods.prediction import Prediction
from gpmanifold._model.notes import FitWarning, raise_notes
from gpmanifold._model.parameters.names import listed
from gpmanifold._model.priors.density import ProperLogPrior, StatedPrior
from gpmanifold._model.priors.saving import prior_text

# The default limit on evaluations, for up to `_USUAL_DRAWS`. It grows as the root of the draws, as the accuracy does.
_EVALUATIONS_PER_PARAMETER, _MOST_EVALUATIONS, _USUAL_DRAWS = 100, 1000, 1000
_FEWEST_EVALUATIONS = 10


@eager
class Posterior:
    """The posterior of a model's parameters and coefficients, as `Fit.posterior` returns it.

    Its predictions and samples include the uncertainty of the parameters. They are mixtures over up to 32 draws of the
    parameters, which are chosen to represent all the draws.

    Attributes:
        parameters: A dict of equally weighted draws, by the names in `Fit.parameters`. Each is (draws,), or (draws, k)
            for a vector. The angles of an anisotropy lie within 90° of their circular mean, so they may be below 0 or
            above 180.
        coefficients: Draws of the p coefficients, (draws, p).
        coefficient_names: A list of the p names of the coefficients.
        effective_size: The number of independent, exact draws that would give the parameters' means as accurately.
        pareto_k: The Pareto shape of the importance weights' tail. Above 0.7, part of the posterior may have been
            missed.
        evaluations: How many times the likelihood was evaluated, after the search for the mode.
        notes: A list of the `FitWarning`s that were raised about this posterior.
    """

    @torch.no_grad()
    def __init__(self, record: Record, objective: Objective, draws: Draws, report: dict) -> None:
        self._record, self._objective, self._draws, self._report = record, objective, draws, report
        self.effective_size, self.pareto_k, self.evaluations = (report[key] for key in ("size", "k", "evaluations"))
        self.notes = [FitWarning(**note) for note in report["notes"]]
        self._states, named = (
            [objective.space.at(theta) for theta in draws.theta[draws.chosen]],
            listed(objective.space.named),
        )
        columns = objective.space.values_at(draws.theta, list(named.values()))
        self.parameters = {
            name: each.centred(column) for (name, each), column in zip(named.items(), columns, strict=True)
        }
        self.coefficients = torch.from_numpy(draws.coefficients) @ record.data.to_natural.T
        self.coefficient_names = record.data.coefficient_names

    def __getstate__(self) -> dict[str, Any]:
        return {"fit": storage.pack(self._record), "draws": self._draws._asdict(), "report": self._report}

    def __setstate__(self, state: dict[str, Any]) -> None:
        record, report = storage.unpack(state["fit"]), state["report"]
        draws = Draws(*(state["draws"][name] for name in Draws._fields))  # Earlier releases kept more.
        objective = resumed_objective(record, for_posterior=True)
        if state["fit"]["header"]["version"] == 2:
            draws = draws._replace(theta=_from_format_2(record, objective, draws.theta))
            report = report | {"notes": [{"message": text, "code": "unreliable_posterior"} for text in report["notes"]]}
        Posterior.__init__(self, record, objective, draws, report)

    def _posterior_at(self, place: int) -> PredictorPosterior:
        """That of the linear predictor at one of the chosen draws."""
        coefficients = torch.from_numpy(self._draws.means[place])
        return posterior_at_draw(self._record, self._objective.solver, self._states[place], coefficients)

    @property
    def _answers(self) -> Answers:
        return Answers(self._record, self._states, self._posterior_at)

    @property
    def _stated_priors(self) -> list[StatedPrior]:
        assert isinstance(self._objective.log_prior, ProperLogPrior)
        return self._objective.log_prior.stated

    @property
    def coefficient_covariance(self) -> Tensor:
        """The covariance matrix of the coefficients' draws, (p, p)."""
        deviations = self.coefficients - self.coefficients.mean(0)
        return deviations.T @ deviations / (len(deviations) - 1)

    @torch.no_grad()
    def predict(self, x: Any, *, noise: bool = False, known_noise: Any = None, **options: Any) -> Prediction:
        """Returns a `Prediction` at each of the m rows of `x`, which includes the uncertainty of the parameters.

        Each call factors a matrix for each of up to 32 draws of the parameters, so ask for all the points at once.
        From 2,000 points on, the dense route gives standard deviations to about 0.2%, from a few of those draws.

        Args:
            x: The points or the table, as for `Fit.predict`.
            noise: Whether to predict a new observation instead of its mean.
            known_noise: The known variance that `noise=True` adds to the fitted noise.
            **options: The other options of `Fit.predict`.
        """
        return self._answers.predict(x, noise, options | {"known_noise": known_noise})

    @torch.no_grad()
    def sample(self, x: Any, count: int, **options: Any) -> Any:
        """Returns joint draws at the m rows of `x`, (count, m), which include the uncertainty of the parameters.

        The draws come from torch's global random stream, and have no observation noise.

        Args:
            x: The points or the table, as for `Fit.predict`.
            count: The number of draws.
            **options: The options of `Fit.sample`. With a list as `response`, the result is a dict of draws by name.
        """
        return self._answers.sample(x, count, options)

    @torch.no_grad()
    def total(
        self,
        x: Any,
        *,
        area: Any = 1.0,
        by: Any = None,
        average: Any = None,
        draws: int = 1000,
        seed: int = 0,
        **options: Any,
    ) -> Any:
        """Returns a `Total`, as `Fit.total` does, which includes the uncertainty of the parameters.

        Args:
            x: The points or the table, as for `Fit.predict`.
            area: The area that each row stands for: one number, a column's name, or a value for each row.
            by: A column's name, a list of names, or a label for each row. Each different label gets its own total.
            average: A column's name, or a value for each row, to be averaged with the mean of y times `area` as
                weights.
            draws: The number of joint draws of the totals.
            seed: The seed of the draws. They do not depend on torch's global random stream.
            **options: The other options of `Fit.total`.
        """
        summing = {"area": area, "by": by, "average": average, "draws": draws, "seed": seed}
        return total_of(self._record, self._states, self._posterior_at, x, options=options, **summing)

    @torch.no_grad()
    def simulate(self, count: int, *, response: str | Sequence[str] | None = None) -> Any:
        """Returns draws from the posterior predictive distribution at the m fitted rows, (count, m).

        Args:
            count: The number of simulated data sets, which come from torch's global random stream.
            response: The name of the response, if the model has several. With a list of names, the result is a dict of
                joint draws by name.
        """
        return self._answers.simulate(count, response)

    @torch.no_grad()
    def excursion(self, x: Any, threshold: Any, *, above: bool = True, count: int = 2000, **options: Any) -> Tensor:
        """Returns the excursion function of `Fit.excursion`, (m,), with the uncertainty of the parameters included.

        Args:
            x: The m points or the table, as for `Fit.predict`.
            threshold: One number, or one for each row.
            above: Whether to ask for values above the threshold. With `False`, it asks for values below.
            count: The number of joint draws, which come from torch's global random stream.
            **options: The options of `Fit.sample`, for one response.
        """
        return self._answers.excursion(x, threshold, above, count, options)

    @torch.no_grad()
    def leave_one_out(self, *, response: str | None = None) -> Prediction:
        """Returns a `Prediction` of each fitted observation from all the others, as `Fit.leave_one_out` does.

        The prediction is a mixture over draws of the parameters. Those draws were informed by every row, including the
        one that is left out.

        Args:
            response: The name of the response, if the model has several. For a hurdle, `"presence"` or `"positive"`
                chooses one part.
        """
        return without_separating_rows(self._record, response, self._answers.leave_one_out(response))

    @torch.no_grad()
    def cross_validate(
        self,
        folds: Any,
        *,
        forward: bool = False,
        seed: int = 0,
        response: str | None = None,
        progress: bool | None = None,
    ) -> Prediction:
        """Returns a `Prediction` of each fitted observation from the other folds, as `Fit.cross_validate` does.

        The prediction is a mixture over draws of the parameters. Those draws were informed by every fold, including the
        one that is left out.

        Args:
            folds: The number of folds to draw at random, or a fold label for each row.
            forward: Whether to predict each fold from the earlier folds alone. The rows of the first fold are then NaN.
            seed: The seed of random folds.
            response: The name of the response, if the model has several. For a hurdle, `"presence"` or `"positive"`
                chooses one part.
            progress: Whether to show a progress bar. By default, it is shown on terminals and in notebooks.
        """
        options = {"forward": forward, "refit": False, "seed": seed, "response": response, "progress": progress}
        return cross_validate(self._record, self._objective.solver.router, self._states, folds, **options)  # type: ignore[arg-type]

    def _varying(self) -> dict[str, Tensor]:
        draws = self.parameters.items()
        return {name: each for name, each in draws if ((each - each[0]).abs() > 1e-12 * each.abs()).any()}

    def _entries(self, parameters: dict[str, Tensor]) -> list[tuple[str, Tensor]]:
        """The name and the draws of each entry of these parameters, and of each coefficient."""
        entries: list[tuple[str, Tensor]] = []
        for name, draws in parameters.items():
            columns = draws.reshape(len(draws), -1).T
            entries += zip(summary.entry_names(name, len(columns)), columns, strict=True)
        return [*entries, *zip(self.coefficient_names, self.coefficients.T, strict=True)]

    def table(self, *, level: float = 0.95) -> dict[str, Any]:
        """Returns a dict with the columns of `Fit.table`, computed from the draws.

        `estimate` is the mean of the draws, `standard_error` is their standard deviation, and `lower` and `upper` are
        the ends of their central interval. A held parameter has NaN in those three columns.

        Args:
            level: The probability that each interval holds, between 0 and 1.
        """
        ends = torch.tensor([tail_of(level), 1 - tail_of(level)], dtype=torch.float64)
        entries = self._entries(self.parameters)
        held = {name for name, _ in entries} - {name for name, _ in self._entries(self._varying())}
        rows = [
            (draws.mean(), *((math.nan,) * 3 if name in held else (draws.std(), *draws.quantile(ends))))
            for name, draws in entries
        ]
        return summary.as_columns([name for name, _ in entries], rows)

    def _summary_parts(self) -> tuple[list[str], list[tuple[str, ...]], list[str]]:
        record, levels = self._record, torch.tensor([0.025, 0.5, 0.975], dtype=torch.float64)
        heading = (
            f"{len(self.coefficients):,} draws, effective size {self.effective_size:.0f}, Pareto k "
            f"{self.pareto_k:.2f}, from {self.evaluations} evaluations{'' if record.mode is None else ' (Laplace)'}"
        )
        rows = [
            (name, each.mean(), each.std(), *each.quantile(levels)) for name, each in self._entries(self._varying())
        ]
        table = summary.cells(("mean", "std. dev.", "2.5%", "median", "97.5%"), rows, (4, 3, 4, 4, 4))
        on_coefficients = record.search.priors.get("coefficients")
        priors = ["Priors", *(f"  {each.label}: {each.text}" for each in self._stated_priors)]
        priors.append(f"  coefficients: {'flat (default)' if on_coefficients is None else prior_text(on_coefficients)}")
        if held := [
            name for name, row in zip(self.coefficient_names, record.data.to_natural, strict=True) if not row.any()
        ]:
            priors.append(f"  {', '.join(held)}: held at 0, being collinear with earlier columns")
        return [heading], table, ["\n".join(priors), *(note["message"] for note in self._report["notes"])]

    def summary(self) -> str:
        """Returns a text with the means, standard deviations and quantiles of the draws, the priors, and any notes."""
        return summary.as_text(*self._summary_parts())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary_parts())

    @torch.no_grad()
    def to_arviz(self, *, predictive: bool = True) -> Any:
        """Returns the draws as one chain for ArviZ: an `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        ArviZ treats the draws as exact and so overstates their effective size. Report `effective_size` instead. ArviZ
        allows no "/" in a name, so that character becomes "_".

        Args:
            predictive: Whether to add the groups `posterior_predictive` and `log_likelihood`. Each holds draws at the m
                fitted rows, (draws, m), under the name `"y"` or that of each response. These draws come from torch's
                global random stream. The two groups are paired with each other, but not with the draws of the
                parameters. The log-likelihood is conditional on the linear predictor.
        """
        variables = self._varying() | ({"coefficients": self.coefficients} if self.coefficient_names else {})
        return export.to_arviz(self._answers, variables, len(self.coefficients) * predictive)


def _from_format_2(record: Record, objective: Objective, draws: np.ndarray) -> np.ndarray:
    """Draws of θ in today's coordinates. Those of format 2 did not depend on the priors."""
    old, new = resumed_space(record), objective.space
    if not any(each.needs_own_coordinate for each in new.named.values()):
        return draws
    converted = []
    for theta in draws:
        old.write(theta)
        for parameter in new.free:
            parameter.set(old.named[parameter.names[0]].value)
        converted.append([coordinate.read() for parameter in new.free for coordinate in parameter.coordinates()])
    return np.array(converted)


def priors_and_draws(posterior: Posterior) -> list[tuple[StatedPrior, Tensor]]:
    """Each prior, and the posterior draws of the quantity that it is a prior on."""
    stated = posterior._stated_priors
    columns = posterior._objective.space.values_at(posterior._draws.theta, [each.prior.quantity for each in stated])
    return list(zip(stated, columns, strict=True))


@torch.no_grad()
def posterior_of(record: Record, count: int, seed: int, most: int | None, progress: bool | None) -> Posterior:
    """What `Fit.posterior` returns."""
    require_whole_number(count, "draws", 2)
    require_whole_number(seed, "seed", 0)
    require_whole_number(_FEWEST_EVALUATIONS if most is None else most, "max_evaluations", _FEWEST_EVALUATIONS)
    if count > _limits.POSTERIOR_DRAWS:
        raise _limits.AccuracyError(
            f"`draws` is {count:,}, past the limit of {_limits.POSTERIOR_DRAWS:,}. Ask for fewer."
        )
    require_resumable(record, "`posterior`")
    separation = None if "coefficients" in record.search.priors else record.note("separation")
    if improper := record.note("constant_response") or separation:
        raise ValueError(f"This model has no proper posterior. {improper.message}")
    rng, objective = np.random.default_rng(seed).spawn(1)[0], resumed_objective(record, for_posterior=True)
    with progress_bar(progress, "Integrating", " evaluations") as bar:
        marginal = Marginal(objective)
        usual = min(_EVALUATIONS_PER_PARAMETER * (len(marginal.centre) + 1), _MOST_EVALUATIONS)
        integral = integrate(
            marginal, count, most or usual * math.ceil(math.sqrt(count / _USUAL_DRAWS)), rng, bar.update
        )
    raise_notes(notes := [FitWarning(text, code="unreliable_posterior") for text in doubts(integral, count)])
    report = {"size": integral.effective_size, "k": integral.pareto_k, "evaluations": len(integral.points)}
    draws = complete(objective, marginal, integral, rng)
    return Posterior(record, objective, draws, report | {"notes": [dict(vars(note)) for note in notes]})
