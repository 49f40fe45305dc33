"""Creates a sandbox with progress output, and deletes it if the create fails or is interrupted."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from sandlot.cli import interrupts, printing, progress, publishing
from sandlot.sdk.errors import CreateFailed, NotFound

if TYPE_CHECKING:
    from sandlot import Client, CreateOptions, Sandbox


@contextmanager
def create_sandbox(
    client: "Client",
    create_options: "CreateOptions",
    *,
    keep: bool,
    ports: Sequence[publishing.PortMapping] = (),
) -> Iterator["Sandbox"]:
    """Yield the sandbox once it has started. It is deleted after the block unless `keep` is true."""
    from sandlot import Sandbox

    slow = any(create_options.get(name) for name in ("image", "repositories", "scripts"))
    # With `id`, let the server wait: only then does it preserve the kept disk on failure.
    watch = slow and create_options.get("wait") is not False and not create_options.get("id")
    with interrupts.handle_signals(), ExitStack() as cleanup:
        try:
            with interrupts.defer_signals():  # otherwise the sandbox could exist without us knowing its id
                box = Sandbox.create(
                    client=client, **({**create_options, "wait": False} if watch else create_options)
                )
                if not create_options.get("id"):
                    cleanup.callback(_discard, box)
            if watch:
                with progress.reporter(box.info.image) as reporter:
                    box.wait(on_step=reporter.step, on_progress=reporter.pull)
        except CreateFailed as error:
            if create_options.get("keep_failed"):
                cleanup.pop_all()
                printing.notice(f"the failed sandbox is kept as {error.details['sandbox_id']}")
                error.message += f"\n{error.diagnostic.recommendation}"
            raise
        publishing.publish(box, ports, attached=False)
        if keep:
            cleanup.pop_all()
        yield box


def _discard(box: "Sandbox") -> None:
    with interrupts.defer_signals(), suppress(NotFound):
        box.delete()
