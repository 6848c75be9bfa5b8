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
    """A fitted model, as `fit` and `load` return it.

    Predictions and samples hold the parameters at their estimates, and include the uncertainty of the terms and of the
    coefficients. `posterior` adds the uncertainty of the parameters.

    A parameter that only one term has is also an attribute, such as `kappa`, `range`, `variance` or `noise`. Tensors in
    the results are float64, on the CPU.

    Attributes:
        parameters: A dict of the free and the held parameters on their natural scales: floats, or tensors for vectors.
            A name starts with that of its term or response, if there is one, as in `"space.range"`. A field's
            `variance` is its variance in flat space. `noise` does not include `known_noise`.
        standard_errors: A dict of the standard error of each free parameter, by the same names. An error is infinite if
            the data say nothing about the parameter.
        coefficients: The estimated coefficients, (p,). Each response in turn has its intercept and then the slopes of
            its covariates.
        coefficient_names: A list of the p names of the coefficients.
        coefficient_errors: The standard errors of the coefficients, (p,).
        modules: A dict of float64 copies of the fitted densities, metrics and GPyTorch likelihood, under keys such as
            `"space.density"`. Changing a copy does not change the fit. A model's only density is also `density`.
        log_likelihood: The log-likelihood of all the observations at the estimates, with all its constants and without
            any priors.
        log_likelihood_error: The Monte Carlo standard error of `log_likelihood`. It is 0 on an exact route.
        converged: Whether the search reached the maximum.
        notes: A list of the fit's notes. Each is a `FitWarning`, with a `code`, a `message` and a `term`.

    Examples:
        The examples of the methods below go on from this one.

        >>> rng = np.random.default_rng(0)
        >>> table = {"x": rng.random(100), "y": rng.random(100), "depth": rng.normal(size=100)}
        >>> table["value"] = np.sin(5 * table["x"]) + 0.5 * table["depth"] + rng.normal(0, 0.3, 100)
        >>> terms = {"space": gm.Term(gm.meshes.rectangle(12), ["x", "y"])}
        >>> fit = gm.fit(terms, table, "value", covariates=["depth"], fixed={"beta": 1, "range": 0.8})
        >>> fit.coefficient_names
        ['intercept', 'depth']
        >>> new = {"x": [0.3, 0.9], "y": [0.5, 0.5], "depth": [0.0, 0.0]}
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
        """The covariance matrix of the coefficients, (p, p). Its diagonal is the square of `coefficient_errors`."""
        if (saved := self._record.estimates.coefficient_covariance) is not None:
            return _square(saved)
        return natural_covariance(self._record.data.to_natural, self._posterior.covariance)

    @property
    def aic(self) -> float:
        """Akaike's criterion, −2 log-likelihood + 2 (free parameters + coefficients). Lower is better."""
        return -2 * self.log_likelihood + 2 * (len(resumed_space(self._record)) + self._record.data.design.shape[1])

    def table(self, *, level: float = 0.95) -> dict[str, Any]:
        """Returns the estimates as a dict of columns, which `pandas.DataFrame` accepts.

        The columns are `name`, which is a list, and the NumPy arrays `estimate`, `standard_error`, `lower` and `upper`.
        There is a row for each parameter, or each entry of a vector, and then for each coefficient.

        An interval is symmetric in the log of a positive parameter and in the logit of a bounded one, so it holds only
        values that the parameter can take. A held parameter has NaN in the last three columns.

        Args:
            level: The probability that each interval holds, between 0 and 1.

        Examples:
            >>> columns = fit.table()
            >>> list(columns)
            ['name', 'estimate', 'standard_error', 'lower', 'upper']
            >>> row = columns["name"].index("depth")
            >>> print(columns["estimate"][row].round(1))
            0.5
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
        """Returns a `Prediction`: the posterior distribution at each of the m rows of `x`.

        Args:
            x: The points or the table, in the form that `fit` was given. A table may hold new times, groups and
                replicates.
            covariates: The covariates at the new rows, (m, p). By default, they are the columns of `x` that have the
                fitted names.
            noise: Whether to predict a new observation instead of its mean. Unless the likelihood is Gaussian, that
                needs `scale="response"`.
            terms: The names of some terms. The prediction is then of their sum alone, without the trend, and on the
                link scale.
            without: The names of terms to leave out. The trend and the other terms stay, and `x` needs only their
                columns. It cannot be combined with `terms`.
            response: The name of the response, if the model has several. For a hurdle, `"presence"` or `"positive"`
                chooses one part.
            scale: `"link"` for the linear predictor, without the exposure, or `"response"` for the mean of y. A whole
                hurdle needs `"response"`.
            offset: The offset at the new rows. If `fit` was given a column's name and `x` has that column, it is the
                default. Otherwise the default is 0.
            exposure: The exposure at the new rows. The default is the column, as for `offset`, or else 1.
            trials: The binomial's trials at the new rows. The default is the column, as for `offset`, or else 1.
            known_noise: The known variance that `noise=True` adds to the fitted noise. The default is the column, as
                for `offset`, or else 0.

        Examples:
            >>> prediction = fit.predict(new)
            >>> prediction.mean.round().tolist()
            [1.0, -1.0]
            >>> (fit.predict(new, noise=True).stddev > prediction.stddev).tolist()
            [True, True]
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
        """Returns joint posterior draws at the m rows of `x`, (count, m), without observation noise.

        The draws come from torch's global random stream. Each column has the distribution that `predict` gives.

        Args:
            x: The points or the table, as for `predict`.
            count: The number of draws.
            covariates: The covariates at the new rows, as for `predict`.
            terms: The names of the terms to sum, without the trend, as for `predict`.
            without: The names of terms to leave out, as for `predict`.
            response: The name of the response, as for `predict`. With a list of names, the result is a dict of draws by
                name, which are joint over the responses too.
            scale: `"link"` for the linear predictor, or `"response"` for the mean of y.
            offset: The offset at the new rows, as for `predict`.
            exposure: The exposure at the new rows, as for `predict`.
            trials: The binomial's trials at the new rows, as for `predict`.

        Examples:
            >>> draws = fit.sample(new, 500)
            >>> draws.shape
            torch.Size([500, 2])
            >>> (draws[:, 0] - draws[:, 1]).mean().round().item()
            2.0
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
        """Returns a `Total`: the posterior of the sum, over the m rows of `x`, of the mean of y times `area`.

        Args:
            x: The points or the table, as for `predict`. It is usually a grid that covers the region.
            area: The area that each row stands for: one number, a column's name, or values (m,).
            by: A column's name, a list of names, or a label for each row. Each different label gets its own total.
            average: A column's name, or values (m,). The result is then the average of those values, weighted by the
                mean of y times `area`. The average of a coordinate is a centre of gravity.
            draws: The number of joint draws of the totals. They are summed in batches, so the draws at all the rows are
                never in memory together.
            seed: The seed of the draws. They do not depend on torch's global random stream.
            **options: The options of `sample`, with `scale="response"` as the default. The table's exposure is ignored
                unless `exposure` is passed, so that no area counts twice. With a list as `response`, the result is a
                dict of `Total`s by name, whose draws are joint.

        Examples:
            >>> total = fit.total(new, area=10.0, by=["west", "east"], draws=200)
            >>> total.labels, total.draws.shape
            (['east', 'west'], torch.Size([200, 2]))
            >>> torch.allclose(total.mean.sum(), 10 * fit.predict(new).mean.sum())
            True
        """
        summing = {"area": area, "by": by, "average": average, "draws": draws, "seed": seed}
        return total_of(self._record, [self._record.state], lambda _: self._posterior, x, options=options, **summing)

    @torch.no_grad()
    def leave_one_out(self, *, response: str | None = None) -> Prediction:
        """Returns a `Prediction` of each fitted observation from all the others, with noise included.

        It has a row for each observation that the fit used, in the table's order. The parameters stay at their
        estimates. Unless the likelihood is Gaussian, the result is an approximation, which takes each row out of the
        Laplace approximation's normal posterior.

        In a model of several responses, the row's other responses stay in. A hurdle's observation is left out of both
        parts. A row is NaN, with a warning, if the other rows give no finite estimate of its trend.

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
        refit: bool = False,
        seed: int = 0,
        response: str | None = None,
        progress: bool | None = None,
    ) -> Prediction:
        """Returns a `Prediction` of each fitted observation from the other folds, with noise included.

        It has a row for each observation that the fit used, in the table's order. All the responses of a row are left
        out together. A row is NaN, with a warning, if the other folds give no finite estimate of its trend, as when one
        fold holds every row of a categorical covariate's level. Scores skip such rows.

        Args:
            folds: The number of folds to draw at random. Or a fold label for each row of the table, or for each fitted
                row, such as `spatial_folds` returns.
            forward: Whether to predict each fold from the earlier folds alone, as in a forecast. The labels must then
                have an order, as years do, and the rows of the first fold are NaN.
            refit: Whether to estimate the parameters again without each fold. Otherwise the parameters stay at their
                estimates, and only the coefficients and the terms are estimated again.
            seed: The seed of random folds. They do not depend on torch's global random stream.
            response: The name of the response, if the model has several. For a hurdle, `"presence"` or `"positive"`
                chooses one part.
            progress: Whether to show a progress bar. By default, it is shown on terminals and in notebooks.

        Examples:
            >>> left_out = fit.cross_validate(5)
            >>> left_out
            Prediction(at 100 points)
            >>> round(left_out.rmse(table["value"]), 1)
            0.3
        """
        options = {"forward": forward, "refit": refit, "seed": seed, "response": response, "progress": progress}
        return cross_validate(self._record, self._router, [self._record.state], folds, **options)  # type: ignore[arg-type]

    @torch.no_grad()
    def simulate(self, count: int, *, response: str | Sequence[str] | None = None) -> Any:
        """Returns new observations at the m fitted rows, (count, m), drawn from torch's global random stream.

        Each draw takes the terms and the coefficients from their posterior, and adds new noise. No value is censored.

        Args:
            count: The number of simulated data sets.
            response: The name of the response, if the model has several. With a list of names, the result is a dict of
                joint draws by name.
        """
        return self._answers.simulate(count, response)

    @torch.no_grad()
    def excursion(self, x: Any, threshold: Any, *, above: bool = True, count: int = 2000, **options: Any) -> Tensor:
        """Returns the excursion function F at the m rows of `x`, (m,), with values from 0 to 1.

        For any p, the probability is at least p that all the points with F ≥ p are beyond the threshold together.
        `Prediction.exceedance` gives the probability for each point by itself.

        Args:
            x: The points or the table, as for `predict`.
            threshold: One number, or one for each row. It is on the link scale unless `scale="response"` is passed.
            above: Whether "beyond" means above the threshold. With `False`, it means below.
            count: The number of joint draws, which come from torch's global random stream. F has a standard error of
                √(F (1 − F) / count).
            **options: The options of `sample`, for one response.
        """
        return self._answers.excursion(x, threshold, above, count, options)

    def posterior(
        self, *, draws: int = 1000, seed: int = 0, max_evaluations: int | None = None, progress: bool | None = None
    ) -> Posterior:
        """Returns the `Posterior` of the parameters and coefficients, under the `priors` that `fit` was given.

        A free parameter without a prior gets a weak one, which `Posterior.summary` prints. The coefficients have a flat
        prior by default. There is a warning if the result is not reliable.

        Args:
            draws: The number of draws to return. The likelihood is evaluated until the effective sample size is at
                least about half of this number, or until `max_evaluations` is reached.
            seed: The seed of the draws. They do not depend on torch's global random stream.
            max_evaluations: The most times that the likelihood may be evaluated. For up to 1,000 draws, the default is
                at most 100 for each free parameter and 100 more, and at most 1,000 in all.
            progress: Whether to show a progress bar. By default, it is shown on terminals and in notebooks.

        Examples:
            >>> posterior = fit.posterior(draws=200)
            >>> posterior.parameters["noise"].shape, posterior.coefficients.shape
            (torch.Size([200]), torch.Size([200, 2]))
            >>> round(posterior.parameters["noise"].median().item(), 1)
            0.1
        """
        return posterior_of(self._record, draws, seed, max_evaluations, progress)

    @torch.no_grad()
    def check_mesh(self) -> dict[str, Any]:
        """Returns a dict that says how the fit would change if every edge of its meshes were halved.

        Under `"log_likelihood"` is the log-likelihood of the updated estimates on the finer meshes, minus the current
        one. Under each name in `standard_errors` is the change of that estimate, in units of its current standard
        error: a float, or a tensor for a vector.

        The check usually costs two or three evaluations of the likelihood on the finer meshes. Observations that were
        given as vertex numbers or as a sparse matrix stay on the old vertices.
        """
        return check_mesh(self._record)

    def _summary_parts(self) -> tuple[list[str], list[tuple[str, ...]], list[str]]:
        record = self._record
        heading = summary.heading(record, record.estimates.route or self._posterior.system.route)
        return heading, summary.estimate_cells(record), [note.message for note in record.estimates.notes]

    def summary(self) -> str:
        """Returns a text that describes the model, and lists the estimates, their standard errors and the notes."""
        return summary.as_text(*self._summary_parts())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary_parts())

    def save(self, path: str | os.PathLike) -> None:
        """Writes the domains, the data and the estimates to one file, which `load` reads.

        Args:
            path: The file to write. If writing fails, a file that was already there is left unchanged.
        """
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
    """Returns the `Fit` that `Fit.save` wrote. No code in the file is run.

    Args:
        path: The file to read.
        density: An instance of your own density class, if the fit has one field and used that class.
        modules: Instances of your own density and metric classes, and of a GPyTorch likelihood, by their keys in
            `Fit.modules`. They are copied, and the copies receive the saved parameters.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> points = rng.random((100, 2))
        >>> y = np.sin(5 * points[:, 0]) + rng.normal(0, 0.3, 100)
        >>> fit = gm.fit(gm.meshes.rectangle(12), points, y, fixed={"beta": 1, "range": 0.8})
        >>> fit.save("fit.npz")
        >>> torch.allclose(gm.load("fit.npz").predict(points).mean, fit.predict(points).mean)
        True
    """
    return Fit(storage.read_record(path, dict(modules or {}), density))
