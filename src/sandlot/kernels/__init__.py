"""What runs beside a kernel inside a sandbox. The server copies these files in whenever it starts a context.

They run on the image's own Python, 3.9 or newer, so they import nothing else of Sandlot.
"""
