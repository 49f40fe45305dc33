"""The way out of sandboxes."""

from typing import Annotated

from pydantic import AfterValidator, Field

from sandlot.model.network import Rule
from sandlot.settings.values import Count, Group, Words

Rules = Annotated[Words, AfterValidator(lambda texts: tuple(Rule.parse(text).text for text in texts))]


class EgressSettings(Group):
    """docs/network.md says what each one does."""

    egress_open: Rules = ()
    egress_deny: Rules = ()
    egress_mirrors: bool = True
    egress_max_connections: Annotated[Count, Field(ge=1)] = 512
