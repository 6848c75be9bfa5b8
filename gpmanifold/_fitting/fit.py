"""Maximum likelihood in one call."""

from collections.abc import Mapping
from typing import Any

import torch

from gpmanifold._eager import eager
from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._fitting.checks.errors import covariance_of, natural_covariance, standard_errors
from gpmanifold._fitting.checks.notes import notes_on
from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.fitted import Fit
from gpmanifold._fitting.record import Estimates, Options, Record
from gpmanifold._fitting.results.answers import require_whole_number
from gpmanifold._fitting.search.run import find_optimum
from gpmanifold._fitting.search.setup import new_objective
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inference.router import Router
from gpmanifold._laplacian.laplacian import Laplacian
from gpmanifold._model.data import Data
from gpmanifold._model.layout import lay_out
from gpmanifold._model.notes import FitWarning, collecting, raise_notes, raised_on_failure
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.reading import read_data
from gpmanifold._model.separation import Separation, separation
from gpmanifold._model.start import first_guess
from gpmanifold._model.state import State
from gpmanifold._model.terms.kind import Setup, TermKind

_SEEDS_APART = 1000  # Between ranks. A route adds small numbers to its seed, so each rank's probes stay its own.


@eager
@torch.no_grad()
def fit(
    domain: Mesh | Laplacian | TermKind | Mapping[str, TermKind],
    x: Any,
    y: Any,
    *,
    density: SpectralDensity | None = None,
    inputs: str = "coordinates",
    covariates: Any = None,
    likelihood: Any = "gaussian",
    link: str | None = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    weights: Any = None,
    censored: Any = None,
    intercept: bool = True,
    fixed: dict[str, Any] | None = None,
    known_noise: Any = None,
    priors: dict[str, Any] | None = None,
    reml: bool = False,
    max_distance: float | None = None,
    solver: str = "auto",
    seed: int = 0,
    progress: bool | None = None,
    process_group: Any = None,
) -> Fit:
    """The maximum-likelihood `Fit` of the linear predictor offset + intercept + covariates · coefficients + Σ terms.

    With terms, `y`, `covariates` and every option that has a value for each row may name columns of `x`.

    Args:
        domain: A `Mesh` (lumped mass, Neumann boundary) or a `Laplacian` for one field; a term; or a dict of terms.
        x: With terms, a table: a data frame or a dict of columns. Otherwise points (m, D), vertex numbers, or a sparse
            (m, n) matrix whose rows are linear maps of the field.
        y: (m,), whose rows with NaN are left out. Or a dict of `Response`s, which then hold the options from
            `covariates` to `intercept`, and `known_noise`.
        density: Without terms, the field's; by default `Matern()`. It is copied, and its values are the start.
        inputs: Without terms, `"coordinates"` or `"indices"`: how `x` is read, unless it is sparse.
        covariates: (m, p), without a column of ones. Categories and text become indicators against their first level.
        likelihood: `"gaussian"`, `"student_t"`, `"binomial"`, `"poisson"`, `"negative_binomial"`,
            `"zero_inflated_poisson"`, `"zero_inflated_negative_binomial"`, `"gamma"`, `"lognormal"`, `"beta"`,
            `"tweedie"` or `"point_process"`; a `Hurdle`; or an instance of a one-dimensional GPyTorch likelihood. All
            but the Gaussian take the Laplace approximation.
        link: For the binomial, `"logit"` (the default), `"probit"` or `"cloglog"`.
        offset: Added to the linear predictor.
        exposure: Multiplies the mean, under a log link.
        trials: Of a binomial; 1 by default.
        weights: Multiply each row's log density, and are not normalised. A row with a weight of 0 is left out.
        censored: For each row −1, 0 or 1: the value is at most, exactly or at least `y`.
        intercept: Without one, the first categorical covariate keeps all its levels.
        fixed: Values to hold, by the names in `Fit.parameters`. A bare name, such as `"beta"`, means all that have it.
        known_noise: A Gaussian variance, or one for each observation. The fitted noise comes on top.
        priors: GPyTorch priors by the same names, and a normal one under `"coefficients"`. With these or a module's
            own, the result is the posterior mode that GPyTorch's loss has.
        reml: Whether to integrate the coefficients out under a flat prior, which removes most of the bias that they
            give the variances. Log-likelihoods are then comparable only between models with the same covariates.
        max_distance: Without terms, how far a point may lie from the mesh. By default, half the nearest cell's longest
            edge.
        solver: `"auto"`, `"dense"` or `"iterative"`.
        seed: Fixes the iterative route's probes.
        progress: Whether to show a progress bar. By default, on terminals and in notebooks.
        process_group: Of `torch.distributed`. Each rank passes its own independent replicates, and all get the
            estimates of the whole.
    """
    ranks = Ranks(process_group)
    notes: list[FitWarning] = []
    with raised_on_failure(notes), collecting(notes), ranks.together():
        require_whole_number(seed, "seed", 0)
        fixed, priors = _by_name(fixed, "fixed"), _by_name(priors, "priors")
        if reml not in (True, False):
            raise ValueError(f"`reml` must be True or False, not {reml!r}.")
        if reml and "coefficients" in priors:
            raise ValueError('`reml` gives the coefficients a flat prior. Leave out it, or `priors["coefficients"]`.')
        router = Router(solver, int(seed) + _SEEDS_APART * ranks.rank)
        of_field = {"density": density, "inputs": inputs, "max_distance": max_distance}
        of_response = {"likelihood": likelihood, "link": link, "covariates": covariates, "intercept": bool(intercept)}
        of_response |= {"offset": offset, "exposure": exposure, "trials": trials, "known_noise": known_noise}
        layout = lay_out(domain, of_field, y, of_response | {"weights": weights, "censored": censored})
        with collecting(notes, "doubtful_input"):
            data = read_data(layout, x, Setup({}, may_factor=solver != "dense", ranks=ranks))
        options = Options(solver, router.seed, distributed=ranks.size > 1, reml=bool(reml))
        record = estimate(Solver(data, router), layout.state, fixed, priors, options, ranks, notes, progress)
    raise_notes(record.estimates.notes)
    return Fit(record, router)


def _by_name(option: Any, name: str) -> dict[str, Any]:
    if not isinstance(option, Mapping | None):
        raise ValueError(f"`{name}` must be a dict by parameter name, not a {type(option).__name__}.")
    return dict(option or {})


def estimate(
    solver: Solver,
    state: State,
    fixed: dict[str, Any],
    priors: dict[str, Any],
    options: Options,
    ranks: Ranks,
    notes: list[FitWarning],
    progress: bool | None,
) -> Record:
    """The stages of a fit after its data are read: a first guess, the search, standard errors, and notes.

    `notes` are those so far. The record has them first, and then those on the estimates.
    """
    data: Data = solver.data
    guesses = [first_guess(*pair, ranks) for pair in zip(data.responses, state.likelihoods, strict=True)]
    if constant := [
        each.name for each, guess in zip(data.responses, guesses, strict=True) if each.name and guess.is_constant
    ]:
        raise ValueError(f"The response {constant[0]!r} is constant once its covariates are removed. Leave it out.")
    objective, search = new_objective(solver, state, guesses, fixed, priors, ranks, options.reml)
    optimum = find_optimum(objective, guesses, progress)
    result, covariance, count = optimum.result, covariance_of(optimum.information), len(objective.space)
    errors, derived_errors = standard_errors(objective.space, result.theta[:count], covariance[:count, :count])
    of_coefficients = natural_covariance(data.to_natural, objective.coefficient_covariance(result, covariance))
    separated = Separation.none(*data.design.shape) if "coefficients" in priors else separation(data, state, ranks)
    own_notes = notes_on(objective, optimum, covariance, errors | derived_errors, guesses, search.scales, separated)
    estimates = Estimates(
        coefficients=(data.to_natural @ result.coefficients).tolist(),
        coefficient_errors=of_coefficients.diagonal().sqrt().tolist(),
        standard_errors=errors,
        derived_errors=derived_errors,
        log_likelihood=result.log_likelihood,
        log_likelihood_error=result.error,
        converged=bool(optimum.converged),
        notes=notes + own_notes,
        route=result.route,
        coefficient_covariance=of_coefficients.tolist(),
        design_coefficients=result.coefficients.tolist(),
        design_covariance=result.coefficient_covariance.tolist(),
        separated_directions=separated.directions.T.tolist(),
    )
    return Record(data, state.snapshot(), options, search, estimates, result.mode)
