"""The way in for visitors: the preview proxy, and published ports. No API is served here.

The proxy speaks HTTP/1.1 on the bare connection, and not through ASGI, so that a WebSocket passes byte for
byte: its pings, extensions and close codes are between the visitor and the program.
"""
