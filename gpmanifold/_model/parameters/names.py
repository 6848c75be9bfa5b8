"""All the parameters of a model under the names that users know, and the reading of `fixed` and `priors` by those."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from gpmanifold._inputs import as_array
from gpmanifold._latent.changes import OfRowScales
from gpmanifold._model.data import Data
from gpmanifold._model.parameters.likelihoods import likelihood_parameters
from gpmanifold._model.parameters.numbers import Loading
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.scales import Scales
from gpmanifold._model.state import State
from gpmanifold._model.terms.kind import Differences


def list_parameters(data: Data, state: State, scales: Scales) -> dict[str, Parameter]:
    """By whole name: each term's parameters, and then each response's. One that terms share is under each name.

    They read and set the state in place.
    """
    distinct: dict[tuple, Parameter] = {}
    entries: list[tuple[str, Parameter]] = []
    for index, (term, values, own) in enumerate(zip(data.terms, state.terms, scales.terms, strict=True)):
        for made in term.parameters(values, own):
            parameter = distinct.setdefault((id(made.owner), made.attribute), made)
            if made.change is not None:
                parameter.changes[index] = made.change
            entries.append((term.prefix, parameter))
    change_of_loading = partial(_change_of_loading, data)
    for index, (response, spread) in enumerate(zip(data.responses, scales.spreads, strict=True)):
        entries += [(response.prefix, each) for each in likelihood_parameters(state, index, response, spread)]
        for shared in response.reader.terms:
            if index in state.terms[shared].loadings:
                unit = math.sqrt(spread / scales.spreads[data.responses_with(shared)[0]])
                loading = Loading(state.terms[shared], index, unit)
                loading.changes[shared] = change_of_loading
                entries.append((response.prefix + data.terms[shared].prefix, loading))
    for parameter in {each for prefix, each in entries if _yields_its_name(each, prefix, entries)}:
        parameter.name = f"{parameter.role}.{parameter.name}"
    for prefix, parameter in entries:
        parameter.names.append(prefix + parameter.name)
    return {prefix + parameter.name: parameter for prefix, parameter in entries}


def _change_of_loading(data: Data, differences: Differences) -> OfRowScales:
    return OfRowScales(differences.of(data.stacking.loadings))


def _yields_its_name(parameter: Parameter, prefix: str, entries: list[tuple[str, Parameter]]) -> bool:
    """Whether a module's tensor takes its role as a prefix, because its term or a likelihood has that name too.

    A density's tensor keeps its name against those of other modules.
    """
    if not parameter.is_module_tensor:
        return False
    rivals = (
        other
        for other_prefix, other in entries
        if other is not parameter
        and other.name == parameter.name
        and (other_prefix == prefix or (parameter.response is None) != (other.response is None))
    )
    return any(parameter.role != "density" or not other.is_module_tensor for other in rivals)


def listed(named: dict[str, Parameter]) -> dict[str, Parameter]:
    """Those that are in `Fit.parameters`."""
    return {name: parameter for name, parameter in named.items() if parameter.is_listed}


class Match(NamedTuple):
    """An entry of `fixed` or `priors`, and one parameter that its name stands for."""

    name: str
    parameter: Parameter
    value: Any


def resolve(option: str, given: dict[str, Any], named: dict[str, Parameter]) -> list[Match]:
    """The parameters that each name stands for. A bare name means all that have it, but for those named in full."""
    named, found = listed(named), {}  # type: ignore[var-annotated]
    for name, value in sorted(given.items(), key=lambda pair: pair[0] in named):
        parameters = [named[name]] if name in named else [each for each in named.values() if each.name == name]
        if not parameters:
            raise ValueError(f"`{option}` names {name!r}, but the parameters are {list(named)}.")
        for parameter in parameters:
            other, _, earlier = found.get(parameter, (None, None, value))
            if other in named and earlier is not value and not np.array_equal(earlier, value):
                raise ValueError(f"`{option}` names {other!r} and {name!r}, which are one shared parameter. Keep one.")
            found[parameter] = Match(name, parameter, value)
    return list(found.values())


def hold(fixed: list[Match]) -> None:
    """Set the values of `fixed`. A range comes last, since the κ that it gives depends on β."""
    for name, parameter, value in sorted(fixed, key=lambda match: match.parameter.must_be_set_again):
        values = torch.tensor(as_array(value, f'fixed["{name}"]'), dtype=torch.float64)
        if values.numel() != 1 and parameter.value.numel() == 1:
            raise ValueError(f'`fixed["{name}"]` must be one number, not {value!r}.')
        parameter.set(values.reshape(()) if values.numel() == 1 else values)
