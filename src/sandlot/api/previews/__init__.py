"""Inbound traffic to sandboxes: the preview proxy and published ports. No API is served here.

The proxy speaks HTTP/1.1 on the raw connection instead of using ASGI, so that WebSocket traffic passes
unchanged, including pings, extensions and close codes.
"""
