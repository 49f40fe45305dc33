"""An MCP server that offers sandboxes to a model as tools. It is an ordinary client of the native API.

server.py     lists the tools and runs them: arguments, progress, cancellation and errors
tools.py      the base classes; sandboxes.py, commands.py, code.py and files.py define the tools
results.py    formats tool results within their size limits
stdio.py      the stdio transport; http.py is the HTTP transport
"""
