"""A script that runs libFuzzer, through atheris, on every target. An input's first byte selects one."""

import sys
import warnings
from pathlib import Path

import atheris

# Only the parsers: instrumenting all that they import would take longer than the search.
PARSERS = """
    agent.protocol agent.codec agent.channel backends.agent_connection backends.agent_replies backends.guest
    backends.local.images.tarballs api.vendors.envd.connect api.previews.messages api.previews.urls
    api.common.bodies gateway.sniff gateway.http_proxy gateway.dns_server model.network model.images
    model.dockerfile model.variables model.tars sdk.dockerignore settings.units
"""


def main(directory, *options):
    from tests.fuzz.target import load

    targets = list(load().values())
    for module in (sys.modules[f"sandlot.{name}"] for name in PARSERS.split()):
        classes = [each for each in vars(module).values() if isinstance(each, type)]
        for holder in module, *classes:
            for each in list(vars(holder).values()):
                function = getattr(each, "__func__", each)
                if hasattr(function, "__code__") and function.__module__ == module.__name__:
                    atheris.instrument_func(function)

    corpus, words = Path(directory, "corpus"), Path(directory, "words")
    corpus.mkdir()
    for number, target in enumerate(targets):
        for place, sample in enumerate(target.samples):
            (corpus / f"{number}-{place}").write_bytes(bytes([number]) + sample)
    known = sorted({word for target in targets for word in target.words})
    words.write_text("".join('"' + "".join(f"\\x{byte:02x}" for byte in word) + '"\n' for word in known))

    def run(data):
        if data:
            targets[data[0] % len(targets)].run(data[1:])

    warnings.simplefilter("error")
    atheris.Setup(
        [sys.argv[0], str(corpus), f"-dict={words}", f"-artifact_prefix={directory}/", *options], run
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
