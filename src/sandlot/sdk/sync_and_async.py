"""Lets one definition of a method serve both blocking and async callers.

Each method is written once, as a coroutine over a `Transport`. The blocking transport never suspends, so the
coroutine finishes in one step, without an event loop or a thread. The type parameter `M` tells a type checker
which mode an object is in.
"""

from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from functools import wraps
from types import MethodType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeVar, overload

from sandlot.sdk.arguments import with_argument_hints

if TYPE_CHECKING:
    from sandlot.sdk.http import Transport


class Sync:
    """The type parameter of blocking objects, as in `Command[Sync]`. Streams use `with` and `for`."""


class Async:
    """The type parameter of asyncio objects.

    Methods are awaited, and streams use `async with` and `async for`.
    """


M = TypeVar("M", bound=Sync | Async)
P = ParamSpec("P")
T = TypeVar("T")
_Managed = TypeVar("_Managed", bound=AbstractAsyncContextManager[Any, None])


def run_sync(coroutine: Coroutine[Any, Any, T]) -> T:
    try:
        coroutine.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    coroutine.close()
    raise RuntimeError("a blocking call tried to wait on an event loop")


class Resource(Generic[M]):
    """A group of methods under one API path."""

    def __init__(self, wire: "Transport[M]", path: str = "/v1") -> None:
        self._http = wire
        self._path = path


class sync_or_async(Generic[P, T]):
    """Makes an async method of a `Resource` blocking when the resource's transport is."""

    def __init__(self, method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]) -> None:
        call = with_argument_hints(method)

        @wraps(method)
        def blocking(resource: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
            return run_sync(call(resource, *args, **kwargs))

        @wraps(method)
        async def awaited(resource: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
            return await call(resource, *args, **kwargs)

        self._method, self._blocking = awaited, blocking

    @overload
    def __get__(self, resource: None, owner: type) -> Callable[..., Any]: ...
    @overload
    def __get__(self, resource: Resource[Sync], owner: type) -> Callable[P, T]: ...
    @overload
    def __get__(self, resource: Resource[Async], owner: type) -> Callable[P, Coroutine[Any, Any, T]]: ...
    def __get__(self, resource: Resource[Any] | None, owner: type) -> Any:
        if resource is None:
            return self._method
        return MethodType(self._blocking if resource._http.blocking else self._method, resource)


class Stream(Resource[M], Generic[M, T]):
    """An iterator over items as they arrive.

    A `with` block opens it immediately and closes it at the end. Iterating also opens it.
    """

    def __init__(self, wire: "Transport[M]", items: AsyncGenerator[T | None]) -> None:
        """`items` must first yield None, to signal that the stream is open."""
        super().__init__(wire)
        self._items = items
        self._opened = False

    async def _open(self) -> Self:
        if not self._opened:
            self._opened = True
            await anext(self._items, None)
        return self

    async def _next(self) -> T | None:
        await self._open()
        return await anext(self._items, None)

    async def _close(self) -> None:
        await self._items.aclose()

    @sync_or_async
    async def close(self) -> None:
        """Close the stream."""
        await self._close()

    def _require_mode(self, blocking: bool) -> None:
        if self._http.blocking != blocking:
            raise TypeError(f"use {'`async with` and `async for`' if blocking else '`with` and `for`'} here")

    def __enter__(self) -> Self:
        self._require_mode(blocking=True)
        return run_sync(self._open())

    def __exit__(self, *_: object) -> None:
        run_sync(self._close())

    def __iter__(self) -> Self:
        self._require_mode(blocking=True)
        return self

    def __next__(self: "Stream[Sync, T]") -> T:
        if (item := run_sync(self._next())) is None:
            raise StopIteration
        return item

    async def __aenter__(self) -> Self:
        self._require_mode(blocking=False)
        return await self._open()

    async def __aexit__(self, *_: object) -> None:
        await self._close()

    def __aiter__(self) -> Self:
        self._require_mode(blocking=False)
        return self

    async def __anext__(self: "Stream[Async, T]") -> T:
        if (item := await self._next()) is None:
            raise StopAsyncIteration
        return item


class Opening(Coroutine[Any, Any, _Managed]):
    """A coroutine that also works in `async with`, which then enters and exits its result."""

    def __init__(self, steps: Coroutine[Any, Any, _Managed]) -> None:
        self._coroutine = steps

    def __await__(self) -> Generator[Any, None, _Managed]:
        return self._coroutine.__await__()

    def send(self, value: Any) -> Any:
        return self._coroutine.send(value)

    def throw(self, *error: Any) -> Any:
        return self._coroutine.throw(*error)

    def close(self) -> None:
        self._coroutine.close()

    async def __aenter__(self) -> _Managed:
        self._result = await self._coroutine
        await self._result.__aenter__()
        return self._result

    async def __aexit__(self, *error: Any) -> None:
        await self._result.__aexit__(*error)
