"""Notes on a fitted field whose range its mesh does not suit."""

import numpy as np

from gpmanifold._field.densities.density import dim_of
from gpmanifold._laplacian.domains import Domain, MeshDomain
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.scales import TermScales
from gpmanifold._model.state import TermValues

# In edges: the shortest range that linear elements can show, and a range that they show well.
_SHORTEST_RANGE, _AMPLE_RANGE = 2, 5
# A range that is too short is mostly the mesh's doing, so the advice goes no further than this many times finer.
_MOST_REFINEMENT = 4
_SAMPLED_CELLS = 1000


def range_notes(name: str, domain: Domain, values: TermValues, scales: TermScales) -> list[FitWarning]:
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


def _rounded(length: float) -> str:
    return np.format_float_positional(length, 2, fractional=False, trim="-")
