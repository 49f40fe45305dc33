"""Shell exit codes by error code, for APIs that report a failure to start a program as a result."""

EXEC_FAILURE_EXIT_CODES = {
    "program_not_found": 127,
    "not_executable": 126,
}
