"""`python -m sandlot` is the command `sandlot`."""

from sandlot.cli import main

main()
