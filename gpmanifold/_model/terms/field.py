"""A field on a mesh or another domain, perhaps with a copy for each replicate or time."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.densities.density import Function, SpectralDensity, batch_shape_of, scaled
from gpmanifold._field.densities.matern import Matern
from gpmanifold._field.field import adopt, gamma_of, require_normalization
from gpmanifold._geometry.geographic import coordinate_system
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import is_sparse, require_choice, require_finite
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.domains import Domain
from gpmanifold._laplacian.laplacian import Laplacian, domain_of, metric_of
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.changes import Freedom, OfGeometry, OfPower
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.latent import Latent, Unseen
from gpmanifold._latent.normalised import LocallyNormalised
from gpmanifold._latent.product import Product
from gpmanifold._latent.time_axis import noise_in_space
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.parameters import densities, metrics  # noqa: F401 (these register our modules' parameters)
from gpmanifold._model.parameters.modules import parameters_of
from gpmanifold._model.parameters.numbers import Variance
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.scales import TermScales
from gpmanifold._model.state import TermValues
from gpmanifold._model.terms.axes import DYNAMICS, Axis, learn_axis, rebuild_axis
from gpmanifold._model.terms.field_notes import notes_on_field
from gpmanifold._model.terms.kind import (
    STEP,
    Differences,
    Placement,
    Residuals,
    Setup,
    TermKind,
    Workspace,
    change_of_variance,
    column_name,
    optional_column_name,
)
from gpmanifold._model.terms.variogram import field_scales
from gpmanifold._model.terms.volumes import require_factorable
from gpmanifold._tables.table import Table


class Term(TermKind):
    """A field with its own variance, as a term of a model for `fit`.

    Args:
        domain: A `Laplacian`, or a `Mesh`, which gets lumped mass and a Neumann boundary. If the Laplacian has a
            `Metric` module, its parameters are estimated too.
        at: The names of the table's columns of coordinates. Or the name of one column that holds points, vertex numbers
            or a sparse matrix with a column for each vertex.
        density: The field's density, by default `Matern()`. Terms that are given the same object share its parameters.
        inputs: Whether `at` holds `"coordinates"` or `"indices"` of vertices. A sparse matrix needs neither.
        by: The name of a column that multiplies the field. The field is then a slope that varies in space.
        over: The name of a column, such as the year or the subject. There is one field for each of its values.
        dynamics: How the fields of `over` are related. `"independent"` makes them replicates. `"ar1"` makes them
            stationary in time, with the correlation rho^|Δt|. `"walk"` makes them a random walk, whose variance grows
            by `variance` in each unit of time. The walk starts from 0 before the first time, by the median gap between
            times. Times are numbers, or dates, which are counted in days.
        normalize: With `True`, `variance` is the variance that the field would have in flat space. Near a boundary the
            true variance is higher: twofold along a straight coast, and far more in a narrow creek. `"local"` divides
            the field at each vertex by its prior standard deviation, so that `variance` holds at every vertex.
        max_distance: How far a point may lie from the mesh. The default is half the longest edge of the nearest cell.

    Examples:
        A field for each of three years:

        >>> rng = np.random.default_rng(0)
        >>> table = {"x": rng.random(120), "y": rng.random(120), "year": np.repeat([2021, 2022, 2023], 40)}
        >>> table["value"] = np.sin(5 * table["x"] + table["year"]) + rng.normal(0, 0.3, 120)
        >>> yearly = gm.Term(gm.meshes.rectangle(12), ["x", "y"], over="year")
        >>> fit = gm.fit({"yearly": yearly}, table, "value", fixed={"beta": 1, "range": 0.8})
        >>> sorted(fit.standard_errors)
        ['noise', 'yearly.variance']
    """

    normalize: Literal[True, "local"] = True
    # What `_learn` adds: the assembled domain, the axis of `over`, and the points' coordinate system if it is known.
    _domain: Domain
    _axis: Axis | None
    _system: str | None

    def __init__(
        self,
        domain: Mesh | Laplacian,
        at: str | Sequence[str],
        *,
        density: SpectralDensity | None = None,
        inputs: str = "coordinates",
        by: str | None = None,
        over: str | None = None,
        dynamics: str = "independent",
        normalize: Literal[True, "local"] = True,
        max_distance: float | None = None,
    ) -> None:
        if not isinstance(domain, Mesh | Laplacian):
            raise ValueError(f"A term's `domain` must be a Mesh or a Laplacian, not a {type(domain).__name__}.")
        if not isinstance(density, SpectralDensity | None):
            raise ValueError(f"`density` must be an instance of SpectralDensity, such as `Matern()`, not {density!r}.")
        require_choice(inputs, "inputs", ("coordinates", "indices"))
        require_choice(dynamics, "dynamics", DYNAMICS)
        if normalize is not True and not (isinstance(normalize, str) and normalize == "local"):
            raise ValueError(f'A term\'s `normalize` must be True or "local", not {normalize!r}.')
        if over is None and dynamics != "independent":
            raise ValueError(f"dynamics={dynamics!r} needs `over`, the name of the column of times.")
        is_list = not isinstance(at, str) and hasattr(at, "__len__") and len(at)
        self.at = [column_name(column, "at") for column in at] if is_list else column_name(at, "at")
        if is_list and len(set(self.at)) < len(self.at):
            raise ValueError(f"`at` names a column twice: {self.at}.")
        self.domain, self.density, self.inputs, self.dynamics = domain, density, inputs, dynamics
        self.by, self.over = optional_column_name(by, "by"), optional_column_name(over, "over")
        self.normalize, self.max_distance = normalize, max_distance

    def __repr__(self) -> str:
        over = "" if self.over is None else f", over={self.over!r}, dynamics={self.dynamics!r}"
        return f"Term({self.domain!r}, at={self.at!r}{'' if self.by is None else f', by={self.by!r}'}{over})"

    def _columns(self) -> list[str]:
        return ([self.at] if isinstance(self.at, str) else self.at) + ([] if self.over is None else [self.over])

    def _with(self, **attributes: Any) -> Self:
        learnt = copy.copy(self)
        vars(learnt).update(attributes)
        return learnt

    def _learn(self, table: Table, setup: Setup) -> Self:
        if id(self.domain) not in setup.domains:
            if setup.may_factor:
                require_factorable(self.domain, lambda: table.points(self.at))
            setup.domains[id(self.domain)] = domain_of(self.domain)
        domain, has_points = setup.domains[id(self.domain)], all(column in table for column in self._columns())
        require_normalization(self.normalize, domain)
        return self._with(
            _domain=domain,
            _axis=None if self.over is None else learn_axis(table, self.over, self.dynamics),
            _system=(has_points and table.coordinate_system(self.at)) or coordinate_system(domain.mesh),
            max_distance=None if self.max_distance is None else float(self.max_distance),
        )

    def _split(self, ranks: Ranks) -> Self | None:
        axis = None if self._axis is None else self._axis.split(ranks)
        return None if axis is None else self._with(_axis=axis)

    def _read(self, table: Table) -> Placement:
        points = table.points(self.at, mesh=self._domain.mesh, system=self._system)
        if is_sparse(points):
            points = points.detach() if hasattr(points, "detach") else points
        else:
            require_finite(points, "x")
            points = points[:, None] if points.ndim == 1 and self.inputs == "coordinates" else points
        placement: Placement = {"space": self._domain.sites(points, self.inputs, self.max_distance)}
        return placement if self._axis is None else placement | {"positions": self._axis.read(table)}

    def _sites(self, placement: Placement) -> Sites:
        if self._axis is None:
            return placement["space"]
        return self._axis.product_sites(placement["positions"], placement["space"])

    def _targets(self, placement: Placement, values: TermValues, latent: Latent) -> tuple[Sites, Unseen | None]:
        if self._axis is None:
            return placement["space"], None
        return self._axis.product_targets(placement["positions"], placement["space"], values, latent)

    def _values(self, memo: dict) -> TermValues:
        # A default density is new for each copy of the term. The memo keeps it alive, so that its id is not used again.
        given = {"density": Matern() if self.density is None else self.density, "metric": metric_of(self.domain)}
        modules = {role: copy.deepcopy(module, memo) for role, module in given.items() if module is not None}
        return TermValues(modules={role: module.to("cpu", torch.float64) for role, module in modules.items()})

    def _measure(self, placement: Placement, residuals: Residuals) -> TermScales:
        if self._axis is None:
            return field_scales(self._domain, placement["space"], None, residuals)
        residuals = residuals._replace(variance=residuals.variance / self._axis.mean_variance)
        return field_scales(self._domain, placement["space"], self._axis.codes(placement["positions"]), residuals)

    def _start(self, values: TermValues, scales: TermScales) -> None:
        density = adopt(values.modules["density"], self._discretisation(values), length=scales.range)
        if batch := batch_shape_of(density):
            raise ValueError(f"`fit` takes one `density`, not a batch of shape {tuple(batch)}.")
        if self._axis is not None:
            self._axis.start(values)

    def _parameters(self, values: TermValues, scales: TermScales) -> list[Parameter]:
        parameters = []
        for role, change in (("density", self._change_of_power), ("metric", self._change_of_geometry)):
            for parameter in parameters_of(values.modules[role], role, scales) if role in values.modules else ():
                parameter.change = change
                parameters.append(parameter)
        # A local normalisation cancels the scale of γ, and applies the variance itself.
        of_variance = change_of_variance if self.normalize == "local" else self._change_of_power
        parameters.append(Variance(values, scales.variance, of_variance))
        return parameters + ([] if self._axis is None else self._axis.parameters(values))

    def _discretisation(self, values: TermValues) -> Discretisation:
        return self._domain.discretise(values.modules.get("metric")).detached

    def _store(self, values: TermValues, workspace: Workspace) -> BlockStore:
        """The kept blocks, which last as long as the metric stays the same."""
        discretisation, store = self._discretisation(values), workspace.kept.get("store")
        if store is None or store.discretisation is not discretisation:
            # Terms with one density need the same blocks, up to their variances.
            key = id(discretisation), id(self if self.density is None else self.density)
            fresh = BlockStore(discretisation, few_steps=workspace.few_steps)
            store = workspace.kept["store"] = workspace.shared.setdefault(key, fresh)
        return store

    def _gamma(self, values: TermValues, store: BlockStore, *, slopes: bool = False) -> Function:
        """γ of the field with its variance. `slopes` says that its series must serve the density's slopes too."""
        gamma = gamma_of(values.modules["density"], store, normalize=self.normalize, slopes=slopes)
        return scaled(gamma, math.sqrt(values.variance))

    def _latent(self, values: TermValues, workspace: Workspace) -> Latent:
        store, free = self._store(values, workspace), workspace.free
        freedom = Freedom(
            exponent=not densities.keeps_exponent(values.modules["density"], free),
            geometry=any(parameter.role == "metric" for parameter in free),
        )
        time = None if self._axis is None else self._axis.latent(values)
        noise = workspace.noise if time is None else noise_in_space(time, workspace.noise)
        gamma = self._gamma(values, store, slopes=any(parameter.role == "density" for parameter in free))
        field: Latent = (plain := FieldTerm(store, gamma, None, noise, freedom))
        if self.normalize == "local":
            field = LocallyNormalised(plain, values.variance)
        return field if time is None else Product(time, field)

    def _change_of_power(self, differences: Differences) -> OfPower:
        """The slopes of γ², which holds the variance too. Differences serve any density."""
        store = self._store(differences.values, differences.workspace)
        gammas = [self._gamma(values, store) for values in (*differences.above, *differences.below)]

        def slopes(eigenvalues: np.ndarray) -> Tensor:
            above, below = torch.stack([gamma(eigenvalues) for gamma in gammas]).square().chunk(2)
            return (above - below) / (2 * STEP)

        return OfPower(slopes)

    def _change_of_geometry(self, differences: Differences) -> OfGeometry:
        """One-sided, since each side costs a pass. All slopes then follow the same secant, so its error cancels."""
        base = self._store(differences.values, differences.workspace).discretisation
        moved = [base.under_same_bound(self._discretisation(values)) for values in differences.above]
        return OfGeometry(lambda function: (torch.stack([function(each) for each in moved]) - function(base)) / STEP)

    def _notes(self, name: str, values: TermValues, scales: TermScales, placement: Placement) -> list[FitWarning]:
        flat = None if self.normalize == "local" else partial(self._flat_field, values)
        return notes_on_field(name, self._domain, values, scales, flat)

    def _flat_field(self, values: TermValues) -> FieldTerm:
        """One copy of the field, without any local normalisation, as accurate as a note needs it."""
        store = self._store(values, Workspace(few_steps=True))
        return FieldTerm(store, self._gamma(values, store), None, values.variance, Freedom(exponent=False))

    def _summary(self, values: TermValues) -> str:
        metric = f" with {type(values.modules['metric']).__name__}" if "metric" in values.modules else ""
        text = f"{type(values.modules['density']).__name__} field{metric} on {self._domain.size:,} basis functions"
        text += ", normalised locally" * (self.normalize == "local")
        return text if self._axis is None else f"{text}, {self._axis.summary()}"

    def _describe(self) -> dict[str, Any]:
        """The user's own domain and density are left out: `_domain` and the values stand for them."""
        return vars(self) | {
            "domain": None,
            "density": None,
            "_axis": None if self._axis is None else self._axis.describe(),
        }

    @classmethod
    def _rebuild(cls, description: dict[str, Any]) -> Self:
        return super()._rebuild(description | {"_axis": description["_axis"] and rebuild_axis(description["_axis"])})

    def _restore(self, values: TermValues, placement: Placement) -> None:
        if placement["space"].size != self._domain.discretise().size:
            raise ValueError("the observations do not match the domain")
        adopt(values.modules["density"], self._domain.discretise())


def bare_term(domain: Any, density: Any, inputs: str, max_distance: float | None) -> Term:
    """The one term of a fit on a bare Mesh or Laplacian. It names no columns: its table is the points themselves."""
    if not isinstance(domain, Mesh | Laplacian):
        raise ValueError(
            f"`domain` must be a Mesh or a Laplacian, not a {type(domain).__name__}. Wrap it in `Mesh(...)`."
        )
    return Term(domain, "x", density=density, inputs=inputs, max_distance=max_distance)._with(at=[])
