"""Making a sandbox in front of a person: with progress, and with nothing left if it fails or is given up."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from sandlot.cli import interrupts, progress, publishing, show
from sandlot.sdk.errors import CreateFailed, NotFound

if TYPE_CHECKING:
    from sandlot import Client, CreateOptions, Sandbox


@contextmanager
def created(
    client: "Client", order: "CreateOptions", *, keep: bool, ports: Sequence[publishing.PortMapping] = ()
) -> Iterator["Sandbox"]:
    """Once it has come up. Unless `keep`, it is deleted after the block."""
    from sandlot import Sandbox

    slow = any(order.get(name) for name in ("image", "repositories", "scripts"))
    # A create that is waited for puts a kept disk back if it fails.
    watch = slow and order.get("wait") is not False and not order.get("id")
    with interrupts.handled(), ExitStack() as cleanup:
        try:
            with interrupts.deferred():  # or the sandbox would be made, and its id never learnt
                box = Sandbox.create(client=client, **({**order, "wait": False} if watch else order))
                if not order.get("id"):
                    cleanup.callback(_discard, box)
            if watch:
                with progress.meter(box.info.image) as meter:
                    box.wait(on_step=meter.step, on_progress=meter.pull)
        except CreateFailed as error:
            if order.get("keep_failed"):
                cleanup.pop_all()
                show.say(f"the failed sandbox is kept as {error.details['sandbox_id']}")
                error.message += f"\n{error.diagnostic.recommendation}"
            raise
        publishing.publish(box, ports, attached=False)
        if keep:
            cleanup.pop_all()
        yield box


def _discard(box: "Sandbox") -> None:
    with interrupts.deferred(), suppress(NotFound):
        box.delete()
