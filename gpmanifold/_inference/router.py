"""Choosing between the dense and the iterative route."""

from torch import Tensor

from gpmanifold._field import costs
from gpmanifold._field.densities.density import Function
from gpmanifold._field.field import Field
from gpmanifold._inference.dense import dense_system
from gpmanifold._inference.iterative import IterativeSystem
from gpmanifold._inference.markov import MOST_PAIRS
from gpmanifold._inference.system import Problem, System
from gpmanifold._inputs import require_choice
from gpmanifold._laplacian.sites import Sites
from gpmanifold._memo import Memo

_DENSE_OBSERVATIONS = 4000
_DENSE_VERTICES = 1500
# The dense route is exact, which is worth this much waiting for its blocks.
_DENSE_SETUP_SECONDS = 90
# What a fit by the iterative route costs, in factorisations of the stiffness.
_ITERATIVE_FACTORISATIONS = 150


class Router:
    """Builds systems on one field, and keeps the symbolic work that they share."""

    def __init__(self, field: Field, solver: str, seed: int = 0) -> None:
        require_choice(solver, "solver", ("auto", "dense", "iterative"))
        self.field, self.solver, self.seed = field, solver, seed
        self._structures = Memo(2)

    def __deepcopy__(self, memo: dict) -> "Router":
        return self

    def is_dense(self, sites: Sites) -> bool:
        if self.solver != "auto":
            return self.solver == "dense"
        system, anchors = self.field.discretisation, len(sites.reduced[0])
        if system.diagonal:
            return True
        if len(sites) > _DENSE_OBSERVATIONS and anchors > _DENSE_VERTICES:
            return False
        setup = costs.RATIONAL_TERMS * costs.solve(system, anchors)
        patience = max(_DENSE_SETUP_SECONDS, _ITERATIVE_FACTORISATIONS * costs.factorisation(system))
        return setup < patience or sites.pair_count > MOST_PAIRS

    def system(
        self, gamma: Function, sites: Sites, noise: Tensor, *, least_degree: int = 1, repeated: bool = True
    ) -> System:
        problem = Problem(self.field.store, gamma, sites, noise, self.field.tol, repeated)
        if self.is_dense(sites):
            return dense_system(problem)
        return IterativeSystem(problem, self._structures, self.seed, least_degree)
