"""A finished fit: its estimates, predictions, samples and checks."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpmanifold._eager import eager
from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._fitting import storage
from gpmanifold._fitting.bayes import joint
from gpmanifold._fitting.bayes.posterior import Posterior, posterior_of
from gpmanifold._fitting.conditional import Conditional
from gpmanifold._fitting.objective import Solver
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.refinement import check_mesh
from gpmanifold._fitting.summary import coefficient_names, summarise
from gpmanifold._fitting.targets import Request, extra_noise
from gpmanifold._inference.router import Router
from gpmanifold._laplacian.laplacian import Laplacian, laplacian_on
from gpmanifold._likelihoods.prediction import Prediction, as_left_out, predictive
from gpmanifold._model.priors import CoefficientPrior
from gpmanifold._model.state import by_name, list_parameters, plain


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
        parameters: By name, on their natural scales: floats, or tensors for vectors. In a dict of terms, a term's name
            and a dot come first. A field's `variance` is that in flat space, and `noise` comes on top of `known_noise`.
        standard_errors: Of each free parameter, by the same names; infinite if nothing is known.
        coefficients: The intercept, then one for each covariate.
        coefficient_names: Their names.
        coefficient_errors: Their standard errors.
        modules: Float64 copies of the fitted densities, metrics and GPyTorch likelihood, under keys such as
            `"space.density"`. Changing them does not change the fit. A lone density is also `density`.
        log_likelihood: The total over the observations, with all constants and without any priors.
        log_likelihood_error: Its Monte Carlo standard error; 0 where it is exact.
        converged: Whether the maximum was reached.
    """

    def __init__(self, record: Record, router: Router | None = None) -> None:
        self._record, estimates, components = record, record.estimates, record.data.components
        self._router = router or Router(record.options.solver, record.options.seed)
        self._named = by_name(list_parameters(record.state), components)
        self.parameters = {name: plain(one.value) for name, one in self._named.items()}
        self.modules, self.converged = record.state.frozen().modules(components), estimates.converged
        self.coefficients = torch.tensor(estimates.coefficients, dtype=torch.float64)
        self.coefficient_errors = torch.tensor(estimates.coefficient_errors, dtype=torch.float64)
        self.coefficient_names = coefficient_names(record)
        self.standard_errors = _StandardErrors(estimates.standard_errors)
        self.standard_errors.derived = estimates.derived_errors
        self.log_likelihood, self.log_likelihood_error = estimates.log_likelihood, estimates.log_likelihood_error

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            return object.__getattribute__(self, name)  # Raises, and says why if a property failed.
        found: dict[str, Any]
        if name in ("density", "metric"):
            found, place = {key: each for key, each in self.modules.items() if key.endswith(name)}, "modules"
        else:
            found, place = {key: plain(one.value) for key, one in self._named.items() if one.name == name}, "parameters"
        densities = [values.density for values in self._record.state.terms if values.density is not None]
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
    def _conditional(self) -> Conditional:
        record, estimates = self._record, self._record.estimates
        known, prior = None, CoefficientPrior.read(record.search.priors.get("coefficients"), record.data.trend)
        if record.mode is not None or record.options.distributed or "coefficients" in record.search.priors:
            mean, covariance = (
                torch.tensor(part, dtype=torch.float64)
                for part in (estimates.design_coefficients, estimates.design_covariance)
            )
            known = mean, covariance.reshape(len(mean), len(mean))
        with torch.no_grad():
            return Conditional(Solver(record.data, self._router), record.state, prior, known, record.mode)

    @torch.no_grad()
    def predict(
        self,
        x: Any,
        *,
        covariates: Any = None,
        noise: bool = False,
        terms: Sequence[str] | None = None,
        scale: str = "link",
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        known_noise: Any = None,
    ) -> Prediction:
        """The posterior at `x`, which is read as in `fit`. It may hold new times, groups and replicates.

        Args:
            x: The points, or a table.
            covariates: By default, the table's columns of the fitted names.
            noise: For a new observation. Unless the data are Gaussian, that needs `scale="response"`.
            terms: The names of the terms to sum, without the trend.
            scale: `"link"` for the linear predictor, without the exposure; `"response"` for the mean of y.
            offset: By default the table's column, if the fit named one and the table has it; else 0.
            exposure: Likewise; else 1.
            trials: Likewise; else 1.
            known_noise: Likewise. It is added with `noise=True`.
        """
        extras = {"offset": offset, "exposure": exposure, "trials": trials, "known_noise": known_noise}
        request, conditional = Request(self._record, x, covariates, terms, scale, **extras), self._conditional
        mean, variance = conditional.moments(request.targets(conditional.state, conditional.prior))
        variance = variance + extra_noise(self._record, request, noise)
        sizes = {"exposure": request.exposure, "trials": request.trials}
        return predictive(self._record.state.likelihood, mean, variance, scale=scale, noise=noise, **sizes)

    @torch.no_grad()
    def sample(
        self,
        x: Any,
        count: int,
        *,
        covariates: Any = None,
        terms: Sequence[str] | None = None,
        scale: str = "link",
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Tensor:
        """Joint draws (count, len(x)) of what `predict` describes, without noise, from torch's global random stream."""
        joint.require_whole_number(count, "count", 0)
        request = Request(self._record, x, covariates, terms, scale, offset=offset, exposure=exposure, trials=trials)
        conditional = self._conditional
        draws = conditional.draws(request.targets(conditional.state, conditional.prior), count)
        return draws if scale == "link" else conditional.state.likelihood.mean(draws, request.exposure, request.trials)

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        """Each observation predicted from all the others, noise included. Rows that the fit left out are not in it.

        For other than Gaussian data it is an approximation, which takes each row out of the normal posterior.
        """
        likelihood, (_, exposure, trials) = self._record.state.likelihood, self._record.data.response
        moments, sizes = self._conditional.left_out(), {"exposure": exposure, "trials": trials}
        if likelihood.name == "gaussian":
            return as_left_out(Prediction(*moments))
        return as_left_out(predictive(likelihood, *moments, scale="response", noise=True, **sizes))

    @torch.no_grad()
    def simulate(self, count: int) -> Tensor:
        """New data (count, m) at the rows that were fitted, from torch's global random stream.

        Each draw takes the terms and the coefficients from their posterior, and adds new noise.
        """
        return joint.simulate(joint.alone(self._conditional), self._record.data, count)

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
        (request, scale), shares = joint.read_request(self._record, x, **options), joint.alone(self._conditional)
        return joint.excursion(shares, request, lambda: self.predict(x, **options), threshold, above, scale, count)

    def posterior(
        self, *, draws: int = 1000, seed: int = 0, max_evaluations: int | None = None, progress: bool | None = None
    ) -> Posterior:
        """Integrate over the free parameters, under the fit's `priors`. It warns if the result is not reliable.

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

    def summary(self) -> str:
        """The estimates and their standard errors as a table, with any warnings that the fit gave."""
        return summarise(self._record, self._record.estimates.route or self._conditional.system.route)

    def __repr__(self) -> str:
        return self.summary()

    def save(self, path: str | os.PathLike) -> None:
        """Write the domains, the data and the estimates to one file. If that fails, an old file stays whole."""
        storage.write_record(self._record, path)


def field_of(fit: Fit, term: str | None) -> tuple[Laplacian, SpectralDensity]:
    """Copies of a fitted field's Laplacian and density. A model's only field needs no name."""
    record = fit._record
    pairs = zip(record.data.components, record.state.frozen().terms, strict=True)
    fields = {each.name: (each.domain, values) for each, values in pairs if each.domain is not None}
    if not (term in fields or (term is None and len(fields) == 1)):
        raise ValueError(f"`term` must name one of the fit's fields, {list(fields)}, not {term!r}.")
    domain, values = fields[next(iter(fields)) if term is None else term]
    assert values.density is not None
    return laplacian_on(domain, values.metric), values.density


@eager
def load(
    path: str | os.PathLike,
    *,
    density: SpectralDensity | None = None,
    modules: Mapping[str, torch.nn.Module] | None = None,
) -> Fit:
    """Read what `Fit.save` wrote. No code in the file is run.

    Args:
        path: The file.
        density: If a fit of one field used your own class, an instance of it.
        modules: Instances of your own classes and of a GPyTorch likelihood, by their keys in `Fit.modules`. Copies
            receive the saved parameters.
    """
    return Fit(storage.read_record(path, dict(modules or {}), density))
