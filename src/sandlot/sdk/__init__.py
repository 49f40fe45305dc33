"""The Python client of the native API. It runs on any system, and imports nothing of the server.

exports.py    the names that `sandlot` offers
twins.py      how one definition serves both blocking and async callers
wire.py       requests, retries and event streams; transports.py does their I/O, in each mode
the rest      a subject a file, with its shapes and its calls, hung on `Client` or on `Sandbox`
"""
