"""For the APIs in which a program that cannot start is a result, and not an error."""

EXEC_FAILURE_EXIT_CODES = {
    "program_not_found": 127,
    "not_executable": 126,
}  # an error's code, and a shell's exit code
