"""A call that was written for a release still binds."""

import inspect
from operator import attrgetter

import pytest
import released_cases as cases
from recorded import Release

import gpmanifold as gm

SIGNATURES = {commit: Release(commit).signatures for commit in ("3cbd266", "b988e37")}


@pytest.mark.parametrize("commit, name", [(commit, name) for commit in SIGNATURES for name in SIGNATURES[commit]])
def test_a_released_call_still_binds(commit, name):
    """Arguments keep their names, places and defaults. New ones come with defaults."""
    released, current = SIGNATURES[commit][name], cases.signature_of(attrgetter(name)(gm))
    if isinstance(released, str):
        assert current in (released, "settable")
        return
    positional = [entry for entry in released if entry[1] == inspect.Parameter.POSITIONAL_OR_KEYWORD.name]
    assert [entry[:2] for entry in current[: len(positional)]] == [entry[:2] for entry in positional]
    now = {name: (kind, default) for name, kind, default in current}
    for argument, _, default in released:
        assert now.pop(argument)[1] == default or default is None, argument
    assert all(default is not None or kind.startswith("VAR") for kind, default in now.values())
