"""A set of options that several commands take, written once."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")


def options_of(describe: Callable[..., object]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Gives a command the parameters of `describe`, in place of its first, which gets the result."""
    shared = inspect.signature(describe).parameters

    def splice(command: Callable[..., T]) -> Callable[..., T]:
        @wraps(command)
        def whole(**given: Any) -> T:
            given[first.name] = describe(**{name: given.pop(name) for name in shared})
            return command(**given)

        first, *own = inspect.signature(command).parameters.values()
        parameters = [*own, *shared.values()]
        vars(whole)["__signature__"] = inspect.Signature(parameters)
        whole.__annotations__ = {each.name: each.annotation for each in parameters}
        return whole

    return splice
