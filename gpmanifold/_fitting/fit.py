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
    """Estimates a model by maximum likelihood, and returns the `Fit`.

    The linear predictor is offset + intercept + covariates · coefficients + the sum of the terms. With terms, `x` is a
    table of m rows. Then `y`, `covariates` and every option that has a value for each row may be names of its columns.
    With a bare mesh, `x` holds the m points, and those arguments are arrays.

    Args:
        domain: A term (`Term`, `Groups` or `Smooth`), or a dict of terms by name. Or a bare mesh for a model of one
            field: a `Laplacian`, or a `Mesh`, which gets lumped mass and a Neumann boundary.
        x: With terms, a data frame or a dict of columns. With a bare mesh of n vertices, coordinates (m, D), vertex
            numbers (m,), or a sparse (m, n) matrix whose rows are linear maps of the field.
        y: The observations, (m,). Rows with NaN are left out. For several responses, pass a dict of `Response`s, and
            give the options from `covariates` to `intercept`, and `known_noise`, to each `Response` instead.
        density: The density of a bare mesh's field, by default `Matern()`. It is copied, and the search starts from its
            values.
        inputs: Whether `x` holds `"coordinates"` or `"indices"` of vertices, for a bare mesh. A sparse `x` needs
            neither.
        covariates: The columns of the trend, (m, p), without a column of ones. A column of categories or text becomes
            an indicator for each level but the first.
        likelihood: The distribution of `y` given the linear predictor: `"gaussian"`, `"student_t"`, `"binomial"`,
            `"poisson"`, `"negative_binomial"`, `"zero_inflated_poisson"`, `"zero_inflated_negative_binomial"`,
            `"gamma"`, `"lognormal"`, `"beta"`, `"tweedie"` or `"point_process"`; a `Hurdle`; or an instance of a
            one-dimensional GPyTorch likelihood. All but the Gaussian use the Laplace approximation.
        link: The link function of the binomial: `"logit"` (the default), `"probit"` or `"cloglog"`.
        offset: A known value for each row, which is added to the linear predictor.
        exposure: A known factor for each row, such as the area searched, which multiplies the mean. It needs a log
            link.
        trials: The number of trials in each row of a binomial, by default 1. `y` is the number of successes.
        weights: A factor for each row's log density. Weights are not normalised, and a row of weight 0 is left out.
        censored: For each row −1, 0 or 1, which says that the true value is at most, exactly or at least `y`.
        intercept: Whether the trend has an intercept. Without one, the first categorical covariate keeps all its
            levels.
        fixed: The values at which to hold parameters, by the names in `Fit.parameters`. A name without its term, such
            as `"beta"`, holds that parameter in every term that has it.
        known_noise: A known variance of Gaussian noise: one number, or one for each row. The fitted noise is added to
            it.
        priors: GPyTorch priors by the same names as `fixed`, and a normal prior under `"coefficients"`. With priors
            here or on a density or metric, the estimates are the posterior mode, as under GPyTorch's loss.
        reml: Whether to integrate the coefficients out under a flat prior (restricted maximum likelihood). That removes
            most of the bias that estimated coefficients give the variances. Log-likelihoods are then comparable only
            between models with the same covariates.
        max_distance: How far a point may lie from a bare mesh. The default is half the longest edge of the nearest
            cell.
        solver: `"auto"` chooses the route by its cost. `"dense"` forces dense algebra. `"iterative"` forces a route for
            large problems, which is the sparse one where the model allows it.
        seed: The seed of the iterative route's probes.
        progress: Whether to show a progress bar. By default, it is shown on terminals and in notebooks.
        process_group: A process group of `torch.distributed`. Each process passes its own independent replicates, and
            every process gets the estimates from all the data.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> points = rng.random((100, 2))
        >>> y = np.sin(5 * points[:, 0]) + rng.normal(0, 0.3, 100)
        >>> mesh = gm.meshes.around(points, edge=0.1)
        >>> fit = gm.fit(mesh, points, y, fixed={"beta": 1})
        >>> fit.converged, round(fit.noise, 1)
        (True, 0.1)
        >>> fit.predict(mesh.vertices).mean.shape == (len(mesh.vertices),)
        True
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
