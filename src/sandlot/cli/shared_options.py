"""Lets several commands share one definition of a set of options."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")


def with_options(build: Callable[..., object]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Replace a command's first parameter with the parameters of `build`, and pass it `build`'s result."""
    shared = inspect.signature(build).parameters

    def decorate(command: Callable[..., T]) -> Callable[..., T]:
        @wraps(command)
        def wrapper(**kwargs: Any) -> T:
            kwargs[first.name] = build(**{name: kwargs.pop(name) for name in shared})
            return command(**kwargs)

        first, *own = inspect.signature(command).parameters.values()
        parameters = [*own, *shared.values()]
        vars(wrapper)["__signature__"] = inspect.Signature(parameters)
        wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
        return wrapper

    return decorate
