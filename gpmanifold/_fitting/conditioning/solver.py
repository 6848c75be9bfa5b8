"""From a state of the parameters to a linear system on a route."""

from collections.abc import Sequence
from weakref import WeakValueDictionary

from torch import Tensor

from gpmanifold._inference.router import Router
from gpmanifold._inference.separate import is_expensive, separate_system
from gpmanifold._inference.system import System
from gpmanifold._latent.stack import Stack
from gpmanifold._model.data import Data
from gpmanifold._model.parameters.space import ParameterSpace
from gpmanifold._model.state import State
from gpmanifold._model.terms.bound import mean_square_factor
from gpmanifold._model.terms.kind import Workspace


class Solver:
    """Builds the systems of one set of data, and keeps what one state's system leaves for the next.

    Where a method takes a `space`, slopes will be asked for in its free parameters. Without one, none will be.
    """

    def __init__(self, data: Data, router: Router, *, few_steps: bool = False) -> None:
        """`few_steps` says that only a step or two will follow."""
        self.data, self.router = data, router
        shared: WeakValueDictionary = WeakValueDictionary()
        self.workspaces = [Workspace(shared=shared, few_steps=few_steps) for _ in data.terms]

    def prior(self, state: State, noise: Tensor, space: ParameterSpace | None = None) -> Stack:
        """The terms at this state, accurate enough for observations with this noise."""
        data, latents = self.data, []
        typical = [noise[span].abs().median().item() for span in data.stacking.spans]
        for index, (term, values, workspace) in enumerate(zip(data.terms, state.terms, self.workspaces, strict=True)):
            loadings = {response: values.loadings.get(response, 1.0) for response in data.responses_with(index)}
            least = min(
                typical[response] / loading**2 for response, loading in loadings.items() if abs(loading) > 1e-100
            )
            workspace.noise = least / mean_square_factor(data.placement(index))
            workspace.free = [] if space is None else space.free_in(index)
            latents.append(term.latent(values, workspace))
        return Stack(latents)

    def system(
        self,
        state: State,
        noise: Tensor,
        space: ParameterSpace | None = None,
        *,
        degrees: Sequence[int] = (),
        repeated: bool = True,
        reweighted: bool = False,
    ) -> System:
        """The options are those of `Router.system`."""
        prior, sites = self.prior(state, noise, space), self.data.stacking.sites_at(state)
        return separate_system(
            self.router, prior, sites, noise, degrees=degrees, repeated=repeated, reweighted=reweighted
        )

    def is_expensive(self, state: State, noise: Tensor, space: ParameterSpace, *, reweighted: bool) -> bool:
        """Whether the route was chosen for its exactness alone, and its steps cost many iterative ones."""
        prior, sites = self.prior(state, noise, space), self.data.stacking.sites_at(state)
        return is_expensive(self.router, prior, sites, noise, reweighted=reweighted)
