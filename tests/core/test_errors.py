import copy

import pytest

from sandlot.model.errors import Forbidden, Invalid

NAMES = {"env": "env_vars", "ttl_seconds": "ttl", "hard_ttl_seconds": "hard_ttl"}


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (Invalid("env has the name 'env'.", field="env"), "env_vars has the name 'env'."),
        (Invalid("env.A is too long.", field="env.A"), "env_vars.A is too long."),
        (Invalid("a value is too long.", field="env"), "env_vars: a value is too long."),
        (Invalid("env is not a directory.", field="path"), "env is not a directory."),
        (Invalid("env is wrong.", field="environment"), "env is wrong."),
        (
            Invalid("ttl_seconds > hard_ttl_seconds", field="ttl_seconds", other_fields=["hard_ttl_seconds"]),
            "ttl > hard_ttl",
        ),
    ],
)
def test_another_api_names_only_the_fields_that_an_error_declares(error, message):
    assert error.message_for(NAMES) == message


def test_a_hint_is_part_of_the_message_and_can_be_left_out():
    error = copy.copy(Forbidden("permission denied.", hint="Set user to root."))
    assert str(error) == error.message == "permission denied. Set user to root."
    assert (error.message_without_hint, error.details) == ("permission denied.", {})
