"""One definition of each call, for both blocking and async callers.

A call is written once, as a coroutine, over a `Wire`. The blocking wire does its I/O in place and never
suspends, so such a coroutine runs to its end in one step, with no event loop and no thread. The type
parameter `M` tells a type checker which of the two a caller holds.
"""

from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from functools import wraps
from types import MethodType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeVar, overload

from sandlot.sdk.arguments import with_hints

if TYPE_CHECKING:
    from sandlot.sdk.wire import Wire


class Sync:
    """Calls block, and streams take `with` and `for`."""


class Async:
    """Calls are awaited, and streams take `async with` and `async for`."""


M = TypeVar("M", bound=Sync | Async)
P = ParamSpec("P")
T = TypeVar("T")
_Managed = TypeVar("_Managed", bound=AbstractAsyncContextManager[Any, None])


def complete(steps: Coroutine[Any, Any, T]) -> T:
    try:
        steps.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    steps.close()
    raise RuntimeError("a blocking call tried to wait on an event loop")


class Part(Generic[M]):
    """The calls under one path of the API."""

    def __init__(self, wire: "Wire[M]", path: str = "/v1") -> None:
        self._wire = wire
        self._path = path


class twin(Generic[P, T]):
    """Makes an async method of a `Part` block, if the part's wire does."""

    def __init__(self, method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]) -> None:
        call = with_hints(method)

        @wraps(method)
        def blocking(part: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
            return complete(call(part, *args, **kwargs))

        @wraps(method)
        async def awaited(part: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
            return await call(part, *args, **kwargs)

        self._method, self._blocking = awaited, blocking

    @overload
    def __get__(self, part: None, owner: type) -> Callable[..., Any]: ...
    @overload
    def __get__(self, part: Part[Sync], owner: type) -> Callable[P, T]: ...
    @overload
    def __get__(self, part: Part[Async], owner: type) -> Callable[P, Coroutine[Any, Any, T]]: ...
    def __get__(self, part: Part[Any] | None, owner: type) -> Any:
        if part is None:
            return self._method
        return MethodType(self._blocking if part._wire.blocking else self._method, part)


class Stream(Part[M], Generic[M, T]):
    """Items as they come. `with` opens it at once and closes it at the end; a bare loop opens it too."""

    def __init__(self, wire: "Wire[M]", items: AsyncGenerator[T | None]) -> None:
        """`items` yields None when it is open."""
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

    @twin
    async def close(self) -> None:
        await self._close()

    def _expect(self, blocking: bool) -> None:
        if self._wire.blocking != blocking:
            raise TypeError(f"use {'`async with` and `async for`' if blocking else '`with` and `for`'} here")

    def __enter__(self) -> Self:
        self._expect(blocking=True)
        return complete(self._open())

    def __exit__(self, *_: object) -> None:
        complete(self._close())

    def __iter__(self) -> Self:
        self._expect(blocking=True)
        return self

    def __next__(self: "Stream[Sync, T]") -> T:
        if (item := complete(self._next())) is None:
            raise StopIteration
        return item

    async def __aenter__(self) -> Self:
        self._expect(blocking=False)
        return await self._open()

    async def __aexit__(self, *_: object) -> None:
        await self._close()

    def __aiter__(self) -> Self:
        self._expect(blocking=False)
        return self

    async def __anext__(self: "Stream[Async, T]") -> T:
        if (item := await self._next()) is None:
            raise StopAsyncIteration
        return item


class Opening(Coroutine[Any, Any, _Managed]):
    """A coroutine that can also stand in `async with`, which then manages its result."""

    def __init__(self, steps: Coroutine[Any, Any, _Managed]) -> None:
        self._steps = steps

    def __await__(self) -> Generator[Any, None, _Managed]:
        return self._steps.__await__()

    def send(self, value: Any) -> Any:
        return self._steps.send(value)

    def throw(self, *error: Any) -> Any:
        return self._steps.throw(*error)

    def close(self) -> None:
        self._steps.close()

    async def __aenter__(self) -> _Managed:
        self._result = await self._steps
        await self._result.__aenter__()
        return self._result

    async def __aexit__(self, *error: Any) -> None:
        await self._result.__aexit__(*error)
