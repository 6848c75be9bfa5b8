"""Notes on a fitted field that its mesh does not suit: in its range, its smoothness, or its variance at a coast."""

from collections.abc import Callable

import numpy as np

from gpmanifold._field.densities.density import dim_of
from gpmanifold._field.densities.matern import Matern
from gpmanifold._geometry.mesh import tessellation_of
from gpmanifold._laplacian.domains import Domain, MeshDomain
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.vertex_variances import variance_ratios
from gpmanifold._limits import AccuracyError
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.scales import TermScales
from gpmanifold._model.state import TermValues

# In edges: the shortest range that linear elements can show, and a range that they show well.
_SHORTEST_RANGE, _AMPLE_RANGE = 2, 5
# A range that is too short is mostly the mesh's doing, so the advice goes no further than this many times finer.
_MOST_REFINEMENT = 4
# A range that is within a standard error of two edges may be below them by chance, unless it is short by this factor.
_MOST_CHANCE_FACTOR = 1.5
_SAMPLED_CELLS = 1000
# Below this ν, the correlation drops by over a third within a hundredth of the range, which no mesh tells from noise.
_NOISE_LIKE_NU = 0.1
# A straight boundary doubles the variance, and a right-angled corner doubles it for each dimension. The note is for
# this many times that of a corner: in the plane, the tip of a wedge of 45 degrees.
_OVER_A_CORNER = 2
_FULL_BOX = 0.99  # The share of its bounding box from which a mesh is taken to be that box.


def notes_on_field(
    name: str, domain: Domain, values: TermValues, scales: TermScales, field: Callable[[], FieldTerm] | None
) -> list[FitWarning]:
    """`field()` builds the field with its variance. It is None if a local normalisation makes that even."""
    # The range of a field that acts as noise means little.
    notes = _noise_notes(name, values) or _range_notes(name, domain, values, scales)
    if field is not None and _may_be_uneven(domain, values):
        is_long = any(note.code == "long_range" for note in notes)
        notes += _uneven_notes(name, domain, values, field(), is_long)
    return notes


def _noise_notes(name: str, values: TermValues) -> list[FitWarning]:
    density = values.modules["density"]
    if not (isinstance(density, Matern) and dim_of(density) and float(density.nu) < _NOISE_LIKE_NU):
        return []
    parameter = f"{name}.nu" if name else "nu"
    message = (
        f"{_the_field(name)} acts as noise: with a smoothness ν of {float(density.nu):.2g}, most of its `variance` "
        "lies between neighbouring vertices or within the cells, so that number and the range mean little. Hold the "
        f'smoothness, as with `fixed={{"{parameter}": 1}}`, or give it a prior. If the rows scatter more '
        "than the likelihood allows, use a wider one, such as the negative binomial, or add `Groups` of single rows."
    )
    return [FitWarning(message, code="field_as_noise", term=name)]


def _may_be_uneven(domain: Domain, values: TermValues) -> bool:
    """Whether the mesh has a boundary that could raise the variance by much, judged without computing any.

    A box that is wider than the range has nothing worse than its corners. That covers the margin of `meshes.around`.
    """
    if not isinstance(domain, MeshDomain) or domain._boundary == "dirichlet":
        return False
    tessellation = tessellation_of(domain.mesh)
    sides = np.ptp(tessellation.points[tessellation.used], axis=0)
    sides = sides[sides > 0]
    if len(sides) == domain.dim and tessellation.measure > _FULL_BOX * sides.prod():
        return float(getattr(values.modules["density"], "range", 0)) > sides.min()
    return bool(tessellation.boundary.any())


def _uneven_notes(name: str, domain: Domain, values: TermValues, field: FieldTerm, is_long: bool) -> list[FitWarning]:
    try:
        ratios = variance_ratios(field, values.variance)
    except AccuracyError:  # A check that is too expensive must not undo a finished fit.
        return []
    # A range beyond the domain raises the variance everywhere alike, and has its own note.
    usual = max(ratios.min(), 1) if is_long else 1
    if ratios.max() <= _OVER_A_CORNER * 2**domain.dim * usual:
        return []
    vertex = ratios.argmax() if domain.free is None else domain.free[ratios.argmax()]
    message = (
        f"{_the_field(name)} has an uneven prior variance: at vertex {vertex} it is {ratios.max():.0f} times "
        "`variance`, where a straight boundary gives 2. That happens in narrow inlets and small parts of a mesh. "
        "Intervals are too wide there, and under a log link, means and totals can be far too high. Use "
        '`Term(..., normalize="local")`.'
    )
    return [FitWarning(message, code="uneven_variance", term=name)]


def _range_notes(name: str, domain: Domain, values: TermValues, scales: TermScales) -> list[FitWarning]:
    density = values.modules["density"]
    if not (hasattr(density, "range") and dim_of(density)):
        return []
    length = float(density.range)
    shortest = length / _shortening(domain, values)
    if shortest < _SHORTEST_RANGE * scales.edge:
        edge = max(shortest / _AMPLE_RANGE, scales.edge / _MOST_REFINEMENT)
        message = (
            f"{_the_mesh(name)} is too coarse for the fitted range: {shortest:.3g}"
            f"{', the short way,' if shortest < length else ''} is below two edges of {scales.edge:.3g}. Refine the "
            f"mesh, to edges of about {_rounded(edge)}."
        )
        return [FitWarning(message, code="coarse_mesh", term=name)]
    if length > scales.extent:
        message = (
            f"{_the_mesh(name)} is too small to show the fitted range: {length:.3g} is beyond the domain, which is "
            f"{scales.extent:.3g} across, so the field acts as a trend. Model the trend with `covariates`, or give the "
            "range a prior. Widen the margin only if the mesh ends where the region does not: keep a coast as it is."
        )
        return [FitWarning(message, code="long_range", term=name)]
    return []


def is_short_by_chance(values: TermValues, scales: TermScales, error: float | None) -> bool:
    """Whether a fitted range, with this standard error, is below two edges by no more than chance explains."""
    if error is None or "metric" in values.modules or not hasattr(values.modules.get("density"), "range"):
        return False
    length = float(values.modules["density"].range)
    shortfall = np.log(_SHORTEST_RANGE * scales.edge / length)
    return bool(0 < shortfall < min(error / length, np.log(_MOST_CHANCE_FACTOR)))


def unresolved_note(name: str, edge: float) -> FitWarning:
    """For data that vary within the cells. `edge` is one that would do."""
    message = (
        f"{_the_mesh(name)} is too coarse for these data: they vary within its cells, which the fit takes for noise, "
        f"and which distorts the smoothness and the range. Refine the mesh, to edges of about {_rounded(edge)} where "
        "the data lie. `fit.check_mesh()` shows what halving them would change."
    )
    return FitWarning(message, code="coarse_mesh", term=name)


def _shortening(domain: Domain, values: TermValues) -> float:
    """The factor by which a fitted metric shortens the range in its shortest direction, in a typical cell."""
    if "metric" not in values.modules or not isinstance(domain, MeshDomain):
        return 1.0
    metrics = domain.cell_metrics(values.modules["metric"]).numpy()
    return float(np.median(np.linalg.eigvalsh(metrics[:: 1 + len(metrics) // _SAMPLED_CELLS])[:, -1]) ** 0.5)


def _the_mesh(name: str) -> str:
    return f"The mesh of {name!r}" if name else "The mesh"


def _the_field(name: str) -> str:
    return f"The field {name!r}" if name else "The field"


def _rounded(length: float) -> str:
    return np.format_float_positional(length, 2, fractional=False, trim="-")
