"""Maximum likelihood in one call."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import torch

from gpmanifold._eager import eager
from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._fitting.fitted import Fit
from gpmanifold._fitting.objective import Solver
from gpmanifold._fitting.record import Options, Record
from gpmanifold._fitting.search import conclude, find_optimum
from gpmanifold._fitting.setup import Rough, new_objective
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inference.router import Router
from gpmanifold._inputs import warn
from gpmanifold._laplacian.laplacian import Laplacian, domain_of
from gpmanifold._likelihoods.choice import as_likelihood
from gpmanifold._model.components import Component
from gpmanifold._model.feasibility import require_factorable
from gpmanifold._model.reading import read_data, read_terms, start_values
from gpmanifold._model.state import State
from gpmanifold._model.team import Team
from gpmanifold._model.terms import Groups, Term, require_field_options


@eager
@torch.no_grad()
def fit(
    domain: Mesh | Laplacian | Term | Groups | Mapping[str, Term | Groups],
    x: Any,
    y: Any,
    *,
    density: SpectralDensity | None = None,
    inputs: str = "coordinates",
    covariates: Any = None,
    likelihood: Any = "gaussian",
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    intercept: bool = True,
    fixed: dict[str, Any] | None = None,
    known_noise: Any = None,
    priors: dict[str, Any] | None = None,
    max_distance: float | None = None,
    solver: str = "auto",
    seed: int = 0,
    progress: bool | None = None,
    process_group: Any = None,
) -> Fit:
    """Fit the linear predictor offset + intercept + covariates · coefficients + Σ terms by maximum likelihood.

    With terms, `y`, `covariates`, `offset`, `exposure`, `trials` and `known_noise` may name columns of `x`.

    Args:
        domain: A `Mesh` (lumped mass, Neumann boundary) or a `Laplacian` for one field; a `Term`; or a dict of terms.
        x: With terms, a table: a data frame or a dict of columns. Otherwise points (m, D), vertex numbers, or a sparse
            (m, n) matrix whose rows are linear maps of the field.
        y: (m,). Rows with NaN are left out.
        density: Without terms, the field's; by default `Matern()`. It is copied, and its values are the start.
        inputs: Without terms, `"coordinates"` or `"indices"`: how `x` is read, unless it is sparse.
        covariates: (m, p), without a column of ones. Categories and text become indicators against their first level.
        likelihood: `"gaussian"`, `"student_t"`, `"binomial"`, `"poisson"`, `"negative_binomial"`, `"gamma"`,
            `"tweedie"`, `"point_process"`, or an instance of a one-dimensional GPyTorch likelihood. All but the
            Gaussian take the Laplace approximation.
        offset: Added to the linear predictor.
        exposure: Multiplies the mean, under a log link.
        trials: Of a binomial; 1 by default.
        intercept: Without one, the first categorical covariate keeps all its levels.
        fixed: Values to hold, by the names in `Fit.parameters`. A name without a term means every term that has it.
        known_noise: A Gaussian variance, or one for each observation. The fitted noise comes on top.
        priors: GPyTorch priors by the same names, and a normal one under `"coefficients"`. With these or a module's
            own, the result is the posterior mode that GPyTorch's loss has.
        max_distance: Without terms, how far a point may lie from the mesh. By default, half the nearest cell's longest
            edge.
        solver: `"auto"`, `"dense"` or `"iterative"`.
        seed: Fixes the iterative route's probes.
        progress: Whether to show a progress bar. By default, on terminals and in notebooks.
        process_group: Of `torch.distributed`. Each rank passes its own independent replicates, and all get the
            estimates of the whole.
    """
    team = Team(process_group)
    with team.together():
        if not isinstance(seed, Integral) or seed < 0:
            raise ValueError(f"`seed` must be a whole number, 0 or more, not {seed!r}.")
        for name, value in (("fixed", fixed), ("priors", priors)):
            if not isinstance(value, Mapping | None):
                raise ValueError(f"`{name}` must be a dict by parameter name, not a {type(value).__name__}.")
        fixed, priors, router = dict(fixed or {}), dict(priors or {}), Router(solver, int(seed) + 1000 * team.rank)
        if solver != "dense":
            require_factorable(domain, x)
        model, modules = _read_model(domain, density, inputs, max_distance, fixed)
        state = State(start_values(modules), as_likelihood(likelihood))
        extras = {"offset": offset, "exposure": exposure, "trials": trials, "known_noise": known_noise}
        data, columns = read_data(model, x, y, covariates, extras, state.likelihood, bool(intercept), team)
        rough = Rough.look(data, state.likelihood, team)
        objective, scales = new_objective(Solver(data, router), state, rough, fixed, priors, team)
        optimum = find_optimum(objective, rough, progress)
        search, estimates = conclude(objective, optimum, rough, scales, columns, priors)
    for note in estimates.notes:
        warn(note)
    options = Options(solver, router.seed, team.size > 1)
    return Fit(Record(data, columns, state.frozen(), options, search, estimates, optimum.height.mode), router)


def _read_model(
    domain: Any, density: Any, inputs: str, max_distance: float | None, fixed: dict[str, Any]
) -> tuple[Component | dict[str, Term | Groups], list[tuple[Any, Any]]]:
    """The terms or the one component, and each one's domain and density."""
    terms = read_terms(domain)
    if terms is not None:
        if density is not None or inputs != "coordinates" or max_distance is not None:
            raise ValueError("With terms, `density`, `inputs` and `max_distance` belong to each `Term`.")
        return terms, [
            (term.domain, term.density) if isinstance(term, Term) else (None, None) for term in terms.values()
        ]
    own = domain_of(domain)
    require_field_options(density, inputs)
    if (
        "nu" in fixed
        and not isinstance(getattr(density, "nu", None), torch.nn.Parameter)
        and not hasattr(density, "raw_nu")
    ):
        raise ValueError("`fixed` names 'nu', but a bare domain takes kappa or range, and beta = nu / 2 + d / 4.")
    reach = None if max_distance is None else float(max_distance)
    return Component("", own, inputs=inputs, max_distance=reach), [(domain, density)]
