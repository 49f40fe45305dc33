"""The Python client for the native API. It runs on any operating system and imports no server code.

exports.py         the public names of `sandlot`
sync_and_async.py  how one definition serves both blocking and async callers
http.py            requests, retries and event streams; transports.py does their I/O
the other files    one resource each, with its models and methods, reached through `Client` or `Sandbox`
"""
