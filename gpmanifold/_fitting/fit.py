"""Maximum likelihood in one call."""

import copy
import sys
from numbers import Integral
from typing import Any

import numpy as np
import torch

from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.densities.density import SpectralDensity, batch_shape_of
from gpmanifold._field.densities.matern import Heat, Matern
from gpmanifold._field.densities.parametric import parameter_names
from gpmanifold._field.field import Field
from gpmanifold._fitting.data import Data, read_data, read_points
from gpmanifold._fitting.diagnostics import diagnose, standard_errors
from gpmanifold._fitting.likelihood import Point
from gpmanifold._fitting.newton import Optimum, maximise
from gpmanifold._fitting.parameters import Parameters
from gpmanifold._fitting.record import Estimates, Options, Record
from gpmanifold._fitting.result import Fit
from gpmanifold._fitting.start import measure_scales
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inference.router import Router
from gpmanifold._inputs import require_choice, warn
from gpmanifold._laplacian.laplacian import Laplacian


@torch.no_grad()
def fit(
    domain: Mesh | Laplacian,
    x: Any,
    y: Any,
    *,
    density: SpectralDensity | None = None,
    inputs: str = "coordinates",
    covariates: Any = None,
    fixed: dict[str, Any] | None = None,
    known_noise: Any = None,
    priors: dict[str, Any] | None = None,
    max_distance: float | None = None,
    solver: str = "auto",
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit y = intercept + covariates · coefficients + field(x) + noise by maximum likelihood, in float64.

    Args:
        domain: A `Mesh` (lumped mass, Neumann boundary) or a `Laplacian`.
        x: Points (m, D), vertex numbers, or a sparse (m, n) matrix whose rows are linear maps of the field.
        y: (m,). Rows with NaN are left out.
        density: By default `Matern()`. It is copied, and the values that it was given are the start.
        inputs: `"coordinates"` or `"indices"`: how `x` is read here and in predictions, unless it is sparse.
        covariates: (m, p), without a column of ones.
        fixed: Values to hold, by parameter name, `"variance"` and `"noise"` included.
        known_noise: A variance, or one for each observation. The fitted noise comes on top.
        priors: GPyTorch priors by parameter name. With these or the density's own, the result is the posterior mode
            that GPyTorch's loss has.
        max_distance: How far a point may lie from the mesh. By default, half the nearest cell's longest edge.
        solver: `"auto"`, `"dense"` or `"iterative"`.
        seed: Fixes the iterative route's probes.
        progress: Whether to show a progress bar. By default, on terminals and in notebooks.
    """
    require_choice(inputs, "inputs", ("coordinates", "indices"))
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"`seed` must be a whole number, 0 or more, not {seed!r}.")
    field = Field(domain)
    router = Router(solver, int(seed))
    router.field = field
    data = read_data(field.domain.sites(read_points(x, inputs), inputs, max_distance), y, covariates, known_noise)
    scales = measure_scales(field, data)
    density = _start_density(field, density, scales.range, fixed or {})
    # With nothing to explain, the variances rest at the level of rounding.
    spread = data.spread or (1e-15 * (np.abs(data.y).max() or 1.0)) ** 2
    parameters = Parameters(density, scales, spread, fixed or {}, priors or {})
    optimum = _optimise(router, data, parameters, progress)
    point = optimum.point
    errors = parameters.natural_errors(point.theta, standard_errors(optimum.information))
    notes = diagnose(data, parameters, optimum, scales)
    for note in notes:
        warn(note)
    coefficients, coefficient_errors = data.natural(point.coefficients, point.coefficient_covariance)
    estimates = Estimates(
        **parameters.scalars,
        coefficients=coefficients.tolist(),
        coefficient_errors=coefficient_errors.tolist(),
        standard_errors=errors,
        log_likelihood=point.log_likelihood,
        log_likelihood_error=point.error,
        converged=bool(optimum.converged),
        notes=notes,
    )
    field.store = BlockStore(field.discretisation)  # Frees the blocks that only the search needed.
    options = Options(inputs, None if max_distance is None else float(max_distance), solver, int(seed))
    return Fit(Record(field.laplacian, density, data, options, estimates), router)


def _start_density(field: Field, density: Any, length: float | None, fixed: dict) -> SpectralDensity:
    density = Matern() if density is None else copy.deepcopy(density)
    if isinstance(density, SpectralDensity):
        density = density.to("cpu", torch.float64)
    if isinstance(density, Matern | Heat):
        for name in fixed.keys() & set(parameter_names(density)):  # The starting range depends on them.
            setattr(density, name, fixed[name])
    density = field.adopt(density, length=length)
    if batch_shape_of(density):
        raise ValueError(f"`fit` takes one `density`, not a batch of shape {tuple(batch_shape_of(density))}.")
    return density


def _optimise(router: Router, data: Data, parameters: Parameters, progress: bool | None) -> Optimum:
    from tqdm.auto import tqdm  # In a notebook, importing it looks for widgets.

    def evaluate(theta: np.ndarray, least_degree: tuple) -> Point:
        return Point(router, data, parameters, theta, least_degree)

    if not data.spread:
        return Optimum(evaluate(parameters.read(), ()), np.zeros((len(parameters.coordinates),) * 2), False)
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    with tqdm(desc="Fitting", unit=" steps", disable=not progress) as bar:

        def report(point: Point) -> None:
            parameters.write(point.theta)
            values = {name: f"{parameters.value(name).flatten()[0]:.4g}" for name in parameters.names}
            bar.set_postfix({"log-likelihood": f"{point.log_likelihood:.2f}", **values}, refresh=False)
            bar.update()

        return maximise(evaluate, parameters, len(data.y), report)
