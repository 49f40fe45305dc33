"""In bash, which needs no template. The docs' example runs Python."""

import pytest

from sandlot import AsyncSandbox, CodeEnd, CodeError, NotFound, Printed


def test_contexts_keep_and_lose_their_state(box):
    context = box.contexts.create("bash", cwd="/etc")
    assert box.contexts.list()[-1] == context
    box.run_code("a=$B", context=context, env={"B": "1"})
    execution = box.run_code("echo $a $PWD; false", context=context.id)
    assert (execution.stdout, execution.error.name, execution.text) == ("1 /etc\n", "ExitStatus", None)
    assert box.contexts.restart(context) == context
    assert box.run_code("echo $a", context=context).stdout == "\n"
    box.contexts.delete(context)
    with pytest.raises(NotFound):
        box.run_code("true", context=context)


async def test_a_stream_can_be_interrupted(async_client):
    async with (
        AsyncSandbox.create(client=async_client) as box,
        box.stream_code("echo hi >&2; sleep 600", language="bash") as events,
    ):
        assert await anext(events) == Printed(stream="stderr", text="hi\n")
        await box.contexts.interrupt("bash")
        assert [type(event) async for event in events][-2:] == [CodeError, CodeEnd]
