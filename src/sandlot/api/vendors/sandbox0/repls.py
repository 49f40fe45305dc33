"""Request schemas that select or configure a REPL."""

from typing import Literal

from sandlot.api.common.schemas import Integer, Schema
from sandlot.core.repls.service import find_interpreter
from sandlot.model.errors import Invalid
from sandlot.model.programs import PromptProtocol, ReplSpec

PROMPT = "_S0_> "

_CONTINUATION = "__S0_CONT__ "


class Candidate(Schema):
    name: str
    args: list[str] = []


class Variable(Schema):
    name: str
    value: str = ""
    value_from: Literal["term", "prompt", ""] = ""


class Prompt(Schema):
    custom_prompt: str = ""


class Ready(Schema):
    mode: Literal["prompt_token", "startup_delay", ""] = ""
    token: str = ""
    startup_delay_ms: Integer = 0


class ReplConfig(Schema):
    name: str
    candidates: list[Candidate]
    display_name: str = ""
    description: str = ""
    env: list[Variable] = []
    default_term: str = ""
    prompt: Prompt = Prompt()
    ready: Ready = Ready()

    def interpreter(self) -> ReplSpec:
        ready, term = self.ready, self.default_term or "dumb"
        token = ready.token or self.prompt.custom_prompt
        by_prompt = ready.mode == "prompt_token" or (token and not ready.mode)
        prompts = (token or PROMPT,) if by_prompt else ()
        sources = {"term": term, "prompt": self.prompt.custom_prompt or token or PROMPT}
        return ReplSpec(
            PromptProtocol(self.name, prompts, (ready.startup_delay_ms or 200) / 1000),
            tuple((each.name, *each.args) for each in self.candidates),
            {"TERM": term} | {each.name: sources.get(each.value_from, each.value) for each in self.env},
        )


class ReplBody(Schema):
    alias: str = ""
    input: str = ""
    repl_config: ReplConfig | None = None

    def interpreter(self) -> ReplSpec:
        if not self.repl_config:
            return find_interpreter(self.alias or "python", PROMPT, _CONTINUATION)
        if self.alias not in ("", self.repl_config.name):
            raise Invalid("repl_config.name must be the same as alias.", field="repl.repl_config.name")
        return self.repl_config.interpreter()
