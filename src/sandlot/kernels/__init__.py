"""Code interpreter support that runs inside a sandbox. The server copies it in when it starts a context.

It runs on the image's Python, 3.9 or newer, so it imports nothing else from Sandlot.
"""
