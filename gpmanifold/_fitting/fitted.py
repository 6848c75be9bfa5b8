"""A finished fit: its estimates, predictions, samples and checks."""

import copy
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._eager import eager
from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._fitting import storage
from gpmanifold._fitting.bayes.posterior import Posterior, posterior_of
from gpmanifold._fitting.checks.errors import natural_covariance
from gpmanifold._fitting.checks.refinement import check_mesh
from gpmanifold._fitting.conditioning.predicting import posterior_at_estimates
from gpmanifold._fitting.conditioning.predictor import PredictorPosterior
from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.cross_validation import cross_validate
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.results import summary
from gpmanifold._fitting.results.answers import Answers
from gpmanifold._fitting.results.separating_rows import without_separating_rows
from gpmanifold._fitting.results.summing import total_of
from gpmanifold._fitting.search.setup import resumed_space
from gpmanifold._inference.router import Router
from gpmanifold._laplacian.laplacian import Laplacian
from gpmanifold._likelihoods.prediction import Prediction
from gpmanifold._model.meshes import fields_by_name
from gpmanifold._model.parameters.names import listed
from gpmanifold._model.parameters.parameter import plain


class _Ambiguous(AttributeError, ValueError):
    """Several terms have the attribute."""


class _StandardErrors(dict):
    """Those of the free parameters. A range's and ν's can be looked up too."""

    derived: dict[str, Any] = {}

    def __missing__(self, name: str) -> Any:
        return self.derived[name]

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


@eager
class Fit:
    """What `fit` and `load` return. Predictions hold the parameters at their estimates, but not the coefficients.

    A parameter that only one term has is an attribute too, such as `kappa`, `range`, `variance` or `noise`.

    Attributes:
        parameters: By name, on their natural scales: floats, or tensors for vectors. The name of a term or a response,
            and a dot, come first. A field's `variance` is that in flat space; `noise` comes on top of `known_noise`.
        standard_errors: Of each free parameter, by the same names; infinite if nothing is known.
        coefficients: (p,): the intercept, then one for each covariate, for each response in turn.
        coefficient_names: Their names.
        coefficient_errors: Their standard errors.
        modules: Float64 copies of the fitted densities, metrics and GPyTorch likelihood, under keys such as
            `"space.density"`. Changing them does not change the fit. A lone density is also `density`.
        log_likelihood: The total over the observations, with all constants and without any priors.
        log_likelihood_error: Its Monte Carlo standard error; 0 where it is exact.
        converged: Whether the maximum was reached.
        notes: All that the fit warned of, as a list of `FitWarning`s, each with a `code`, a `message` and a `term`.
    """

    def __init__(self, record: Record, router: Router | None = None) -> None:
        self._record, estimates, data = record, record.estimates, record.data
        self._router = router or Router(record.options.solver, record.options.seed)
        self.parameters = {name: plain(each.value) for name, each in listed(record.parameters).items()}
        self.modules, self.converged = data.modules(record.state.snapshot()), estimates.converged
        self.coefficients = torch.tensor(estimates.coefficients, dtype=torch.float64)
        self.coefficient_errors = torch.tensor(estimates.coefficient_errors, dtype=torch.float64)
        self.coefficient_names = data.coefficient_names
        self.standard_errors = _StandardErrors(estimates.standard_errors)
        self.standard_errors.derived = estimates.derived_errors
        self.log_likelihood, self.log_likelihood_error = estimates.log_likelihood, estimates.log_likelihood_error
        self.notes = [copy.copy(note) for note in estimates.notes]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or hasattr(type(self), name):
            return object.__getattribute__(self, name)  # Raises, and says why if a property failed.
        found: dict[str, Any]
        if name in ("density", "metric"):
            found, place = {key: each for key, each in self.modules.items() if key.endswith(name)}, "modules"
        else:
            named = listed(self._record.parameters).items()
            found, place = {key: plain(each.value) for key, each in named if each.name == name}, "parameters"
        densities = [each.modules["density"] for each in self._record.state.terms if "density" in each.modules]
        if not found and len(densities) == 1 and isinstance(value := getattr(densities[0], name, None), Tensor):
            return plain(value.detach())
        if len(found) > 1:
            raise _Ambiguous(f"Several terms have a {name}. Look in `fit.{place}`, under {list(found)}.")
        if not found:
            raise AttributeError(f"This fit has no attribute {name!r}.")
        return next(iter(found.values()))

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack(self._record)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Fit.__init__(self, storage.unpack(state))

    @cached_property
    def _posterior(self) -> PredictorPosterior:
        """That of the linear predictor at the estimates."""
        with torch.no_grad():
            return posterior_at_estimates(self._record, Solver(self._record.data, self._router))

    @property
    def _answers(self) -> Answers:
        return Answers(self._record, [self._record.state], lambda _: self._posterior)

    @property
    def coefficient_covariance(self) -> Tensor:
        """(p, p), whose diagonal is the square of `coefficient_errors`."""
        if (saved := self._record.estimates.coefficient_covariance) is not None:
            return _square(saved)
        return natural_covariance(self._record.data.to_natural, self._posterior.covariance)

    @property
    def aic(self) -> float:
        """Akaike's criterion, −2 log-likelihood + 2 (free parameters + coefficients). Lower is better."""
        return -2 * self.log_likelihood + 2 * (len(resumed_space(self._record)) + self._record.data.design.shape[1])

    def table(self, *, level: float = 0.95) -> dict[str, Any]:
        """The parameters and coefficients as columns for a data frame: name, estimate, standard_error, lower, upper.

        An interval is symmetric in the log of a positive parameter and in the logit of a bounded one, so it stays
        within the parameter's range. A parameter that was held has NaN in the last three columns.
        """
        return summary.estimate_columns(self._record, level)

    @torch.no_grad()
    def predict(
        self,
        x: Any,
        *,
        covariates: Any = None,
        noise: bool = False,
        terms: Sequence[str] | None = None,
        without: Sequence[str] | None = None,
        response: str | None = None,
        scale: str = "link",
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        known_noise: Any = None,
    ) -> Prediction:
        """The posterior at each row of `x`, which is read as in `fit`. It may hold new times, groups and replicates.

        Args:
            x: The points, or a table.
            covariates: By default, the table's columns of the fitted names.
            noise: For a new observation. Unless the data are Gaussian, that needs `scale="response"`.
            terms: The names of the terms to sum, without the trend.
            without: The names of terms to leave out. The trend and the other terms stay, and only they need columns.
            response: Which one, if there are several. For a hurdle, `"presence"` or `"positive"` gives one part.
            scale: `"link"` for the linear predictor, without the exposure; `"response"` for the mean of y.
            offset: By default the table's column, if the fit named one and the table has it; else 0.
            exposure: Likewise; else 1.
            trials: Likewise; else 1.
            known_noise: Likewise. It is added with `noise=True`.
        """
        options = {"covariates": covariates, "terms": terms, "without": without, "response": response, "scale": scale}
        options |= {"offset": offset, "exposure": exposure, "trials": trials, "known_noise": known_noise}
        return self._answers.predict(x, noise, options)

    @torch.no_grad()
    def sample(
        self,
        x: Any,
        count: int,
        *,
        covariates: Any = None,
        terms: Sequence[str] | None = None,
        without: Sequence[str] | None = None,
        response: str | Sequence[str] | None = None,
        scale: str = "link",
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Any:
        """Joint draws (count, len(x)) of what `predict` describes, without noise, from torch's global random stream.

        With a list as `response`, it returns a dict of such draws, which are joint over the responses too.
        """
        options = {"covariates": covariates, "terms": terms, "without": without, "response": response, "scale": scale}
        return self._answers.sample(x, count, options | {"offset": offset, "exposure": exposure, "trials": trials})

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
        """The `Total` of the response's mean times `area` over the rows of `x`, with joint draws of it.

        Args:
            x: The points, or a table, as for `predict`.
            area: What each row stands for: a number, a column's name, or values.
            by: A column's name, a list of names, or a label for each row. There is one total for each label.
            average: A column's name, or values. The result is then their mean, weighted by the response times `area`.
                That of a coordinate is a centre of gravity.
            draws: How many to keep. Only a few of them are held for all the rows at a time.
            seed: Fixes the draws. Torch's global stream is not used.
            **options: Those of `sample`, with `scale="response"` as the default. The table's exposure is ignored unless
                `exposure` is passed, so that no area counts twice. A list as `response` gives a dict of joint totals.
        """
        summing = {"area": area, "by": by, "average": average, "draws": draws, "seed": seed}
        return total_of(self._record, [self._record.state], lambda _: self._posterior, x, options=options, **summing)

    @torch.no_grad()
    def leave_one_out(self, *, response: str | None = None) -> Prediction:
        """Each observation predicted from all the others, noise included. Rows that the fit left out are not in it.

        For other than Gaussian data it is an approximation, which takes each row out of the normal posterior. Among
        several responses, the row's other responses stay in. A hurdle's observation is left out whole. A row is NaN,
        with a warning, if the others give no finite estimate of its trend.
        """
        return without_separating_rows(self._record, response, self._answers.leave_one_out(response))

    @torch.no_grad()
    def cross_validate(
        self,
        folds: Any,
        *,
        forward: bool = False,
        refit: bool = False,
        seed: int = 0,
        response: str | None = None,
        progress: bool | None = None,
    ) -> Prediction:
        """Each observation predicted from the other folds, noise included. Its rows are those of `leave_one_out`.

        All the responses of a row leave together. A row is NaN, with a warning, if the other folds give no finite
        estimate of its trend, as when its fold holds all of a level. Scores leave such rows out.

        Args:
            folds: How many to draw at random; or a label for each row of the table, or for each fitted row, such as
                those of `spatial_folds`.
            forward: Whether to predict each fold from the earlier ones alone. The first is then NaN.
            refit: Whether to estimate the parameters anew for each fold. Otherwise only the coefficients are.
            seed: Fixes random folds. Torch's global stream is not used.
            response: Which one, if there are several.
            progress: Whether to show a progress bar. By default, on terminals and in notebooks.
        """
        options = {"forward": forward, "refit": refit, "seed": seed, "response": response, "progress": progress}
        return cross_validate(self._record, self._router, [self._record.state], folds, **options)  # type: ignore[arg-type]

    @torch.no_grad()
    def simulate(self, count: int, *, response: str | Sequence[str] | None = None) -> Any:
        """New data (count, m) at the rows that were fitted, from torch's global random stream.

        Each draw takes the terms and the coefficients from their posterior, and adds new noise. Nothing is censored.
        With a list as `response`, it returns a dict of joint draws.
        """
        return self._answers.simulate(count, response)

    @torch.no_grad()
    def excursion(self, x: Any, threshold: Any, *, above: bool = True, count: int = 2000, **options: Any) -> Tensor:
        """F (len(x),): all the points with F ≥ p are beyond the threshold together, with a chance of at least p.

        Args:
            x: The points, or a table.
            threshold: A number, or one for each point.
            above: Or else below.
            count: Of joint draws, from torch's global stream. F has a standard error of √(F (1 − F) / count).
            **options: Those of `sample`.
        """
        return self._answers.excursion(x, threshold, above, count, options)

    def posterior(
        self, *, draws: int = 1000, seed: int = 0, max_evaluations: int | None = None, progress: bool | None = None
    ) -> Posterior:
        """The `Posterior` of the free parameters, under the fit's `priors`. It warns if the result is not reliable.

        A parameter without a prior gets a weak one, which `Posterior.summary` prints. Coefficients are flat by default.

        Args:
            draws: How many to return. The work goes on until the effective size is about half of that, or more.
            seed: Fixes the draws. Torch's global stream is not used.
            max_evaluations: Of the likelihood. For up to 1,000 draws, the default is at most 100 for each free
                parameter and 100 more, and at most 1,000.
            progress: Whether to show a progress bar. By default, on terminals and in notebooks.
        """
        return posterior_of(self._record, draws, seed, max_evaluations, progress)

    @torch.no_grad()
    def check_mesh(self) -> dict[str, Any]:
        """What halving every edge would change, usually from two or three evaluations on the finer meshes.

        It holds the `"log_likelihood"` that updated estimates gain there, and under each name in `standard_errors`,
        (refined − current) / the current standard error. Vertex numbers and sparse maps keep to the old vertices.
        """
        return check_mesh(self._record)

    def _summary_parts(self) -> tuple[list[str], list[tuple[str, ...]], list[str]]:
        record = self._record
        heading = summary.heading(record, record.estimates.route or self._posterior.system.route)
        return heading, summary.estimate_cells(record), [note.message for note in record.estimates.notes]

    def summary(self) -> str:
        """The estimates and their standard errors as text, with the fit's notes."""
        return summary.as_text(*self._summary_parts())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary_parts())

    def save(self, path: str | os.PathLike) -> None:
        """Write the domains, the data and the estimates to one file. If that fails, an old file stays whole."""
        storage.write_record(self._record, path)


def _square(rows: Any) -> Tensor:
    return torch.from_numpy(np.array(rows, dtype=float).reshape(len(rows), len(rows)))


def field_of(fit: Fit, term: str | None) -> tuple[Laplacian, SpectralDensity]:
    """Copies of a fitted field's Laplacian and density. A model's only field needs no name."""
    fields = fields_by_name(fit._record.data, fit._record.state.snapshot())
    if not (term in fields or (term is None and len(fields) == 1)):
        raise ValueError(f"`term` must name one of the fit's fields, {list(fields)}, not {term!r}.")
    return fields[next(iter(fields)) if term is None else term]


@eager
def load(
    path: str | os.PathLike,
    *,
    density: SpectralDensity | None = None,
    modules: Mapping[str, torch.nn.Module] | None = None,
) -> Fit:
    """The fit that `Fit.save` wrote. No code in the file is run.

    Args:
        path: The file.
        density: If a fit of one field used your own class, an instance of it.
        modules: Instances of your own classes and of a GPyTorch likelihood, by their keys in `Fit.modules`. Copies
            receive the saved parameters.
    """
    return Fit(storage.read_record(path, dict(modules or {}), density))
