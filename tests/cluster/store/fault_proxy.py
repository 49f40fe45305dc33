"""An HTTP transport between one client and the real API server that injects faults."""

import asyncio

import httpx2


class FaultProxy(httpx2.AsyncBaseTransport):
    def __init__(self, cluster):
        http = cluster._connection._http
        self._real, http._transport = http._transport, self
        self.sent = []  # every request but watches
        self.interceptor = None  # takes a request and a function that sends it; returns the response
        self.watching = asyncio.Event()  # while it is clear, watches deliver nothing
        self.watching.set()

    @property
    def writes(self):
        return [request for request in self.sent if request.method != "GET"]

    def drop_responses(self, meanwhile=None):
        """Apply every write, but drop the response to every second one."""

        async def interceptor(request, send):
            response = await send()
            if request.method == "GET" or len(self.writes) % 2 == 0:
                return response
            await response.aread()
            if meanwhile:
                await meanwhile()
            raise httpx2.ReadError("lost")

        self.sent, self.interceptor = [], interceptor

    def freeze_after(self, writes):
        """Block after this many writes. Return an event that is set once blocked, and one that unblocks."""
        frozen, thawed = asyncio.Event(), asyncio.Event()

        async def interceptor(request, send):
            if len(self.writes) > writes:
                frozen.set()
                await thawed.wait()
            return await send()

        self.sent, self.interceptor = [], interceptor
        return frozen, thawed

    async def handle_async_request(self, request):
        if "watch" in request.url.params:
            response = await self._real.handle_async_request(request)
            response.stream = _PausableStream(response.stream, self.watching)
            return response
        self.sent.append(request)
        if self.interceptor:
            return await self.interceptor(request, lambda: self._real.handle_async_request(request))
        return await self._real.handle_async_request(request)

    async def aclose(self):
        await self._real.aclose()


class _PausableStream(httpx2.AsyncByteStream):
    def __init__(self, stream, flowing):
        self._stream, self._flowing = stream, flowing

    async def __aiter__(self):
        async for chunk in self._stream:
            await self._flowing.wait()
            yield chunk

    async def aclose(self):
        await self._stream.aclose()
