from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.exceptions import ConnectionClosedError

from tests.sandbox0.vendor import CmdOptions, RunOptions, context, data, expect_error, path
from tests.support.waiting import until


def background(sandbox, line, **options):
    return sandbox.cmd(line, CmdOptions(wait=False, **options)).context_id


def shown(sandbox, alias, code):
    return sandbox.run(alias, code).output_raw.replace("\r\n", "\n")


def test_command_is_waited_for(sandbox):
    options = CmdOptions(cwd="/tmp", env_vars={"A": "b"})
    result = sandbox.cmd("""sh -c 'cat; printf "$A $PWD" >&2; exit 3'""", options)
    assert result.output_raw == "b /tmp"
    found = sandbox.get_context(result.context_id)
    assert (found.type_, found.running, found.cwd, found["exit_code"]) == ("cmd", False, "/tmp", 3)
    assert found.env_vars.to_dict() == {"A": "b"}
    assert sandbox.cmd("""python3 -c "print('€' * 400_000)" """).output_raw == "€" * 400_000 + "\n"
    assert sandbox.cmd("stty size", CmdOptions(pty_rows=30, pty_cols=90)).output_raw == "30 90\r\n"


def test_command_is_controlled_restarted_and_deleted(sandbox, http):
    id = background(sandbox, "sh -c 'echo started >> starts; cat > typed'")
    sandbox.context_input(id, "héllo")
    until(lambda: sandbox.cmd("cat typed").output_raw == "héllo")
    usage = sandbox.context_stats(id).usage
    assert usage.memory_rss > 0 and usage.thread_count == 1 and usage.open_files >= 3
    at = path(sandbox, f"/contexts/{id}")
    expect_error(http.post(f"{at}/resize", json={"rows": 1, "cols": 1}), 409, "pty_unavailable")
    expect_error(http.post(f"{at}/signal", json={"signal": "INTT"}), 400, "invalid_request")

    sandbox.context_signal(id, "TERM")
    until(lambda: not sandbox.get_context(id).running)
    expect_error(http.post(f"{at}/signal", json={"signal": "INT"}), 409, "process_not_running")
    for route in "input", "exec":
        expect_error(http.post(f"{at}/{route}", json={"data": "x"}), 410, "process_finished")

    restarted = sandbox.restart_context(id)
    assert (restarted.id, restarted.running) == (id, True)
    until(lambda: sandbox.read_file("starts") == b"started\n" * 2)
    assert id in [each.id for each in sandbox.list_contexts()]
    assert sandbox.delete_context(id).data.deleted
    expect_error(http.get(at), 404, "context_not_found")
    assert id not in [each.id for each in sandbox.list_contexts()]
    assert sandbox.cmd("pgrep cat").output_raw == ""


def test_ttl_and_idle_limit_end_a_context(sandbox):
    busy = background(sandbox, "sh -c 'while :; do echo; sleep 0.02; done'", idle_timeout_sec=1)
    doomed = [background(sandbox, "sleep 600", **{limit: 1}) for limit in ("ttl_sec", "idle_timeout_sec")]
    until(lambda: not any(sandbox.get_context(id).running for id in doomed))
    assert sandbox.get_context(busy).running


def test_repl_keeps_state_and_shows_a_transcript(sandbox):
    assert shown(sandbox, "python", "x = 2") == "_S0_> x = 2\n"
    assert shown(sandbox, "python", "print(x * 21)\n") == "_S0_> print(x * 21)\n42\n"
    assert "ZeroDivisionError" in shown(sandbox, "python", "1 / 0")
    assert "SyntaxError" in shown(sandbox, "python", "def")
    assert shown(sandbox, "python", "def f():\n\ty = x\n\n\treturn y\nf()").endswith("\nf()\n2\n")
    assert shown(sandbox, "python", f"len('{'é' * 20_000}')").endswith("\n20000\n")
    assert shown(sandbox, "python", "print('_S0_> !')").endswith("\n_S0_> !\n")

    assert shown(sandbox, "bash", "cd /tmp\nfor n in 1 2; do\necho $n!\ndone") == (
        "_S0_> cd /tmp\n_S0_> for n in 1 2; do\n__S0_CONT__ echo $n!\n__S0_CONT__ done\n1!\n2!\n"
    )
    assert shown(sandbox, "bash", f"echo $PWD {'x' * 9000} | wc -c").endswith("\n9006\n")
    shown(sandbox, "perl", "$x = 'é';\n$y = 2")
    assert shown(sandbox, "perl", "print $x x $y").endswith("\néé")
    assert [(it.type_, it.alias) for it in sandbox.list_contexts()] == [
        ("repl", alias) for alias in ("python", "bash", "perl")
    ]


def test_inputs_in_parallel_get_their_own_answers(sandbox):
    sandbox.run("python", "pass")
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda n: shown(sandbox, "python", f"{n} * 2"), range(24)))
    assert answers == [f"_S0_> {n} * 2\n{n * 2}\n" for n in range(24)]


def test_repl_that_ends_can_be_restarted(sandbox, http):
    id = sandbox.run("bash", "x=1; exit 5").context_id
    assert sandbox.get_context(id)["exit_code"] == 5
    expect_error(
        http.post(path(sandbox, f"/contexts/{id}/exec"), json={"data": "x"}), 410, "process_finished"
    )
    sandbox.restart_context(id)
    assert shown(sandbox, "bash", "echo [$x]").endswith("\n[]\n")


def test_repl_with_initial_input_and_a_custom_repl(sandbox):
    first = context(sandbox, type="repl", repl={"input": "6 * 7"}, wait_until_done=True)
    assert (first.alias, first.output_raw) == ("python", "_S0_> 6 * 7\r\n42\r\n")
    config = {
        "name": "mine",
        "candidates": [{"name": "absent"}, {"name": "sh", "args": ["-i"]}],
        "env": [{"name": "PS1", "value_from": "prompt"}, {"name": "A", "value": "b"}],
    }
    for more in {"prompt": {"custom_prompt": "mine: "}}, {"ready": {"startup_delay_ms": 500}}:
        id = context(sandbox, type="repl", repl={"repl_config": config | more}).id
        output = sandbox.run("", "echo [$A]", RunOptions(id)).output_raw
        assert output.startswith("_S0_> echo [$A]\r\n[b]\r\n") and "mine: " not in output


def test_bad_contexts_are_refused_and_leave_nothing(sandbox, http):
    dying = {"name": "dying", "candidates": [{"name": "sh", "args": ["-c", "echo no licence"]}]}
    for body, named in [
        ({"type": "cmd"}, "cmd.command"),
        ({"type": "cmd", "cmd": {"command": []}}, "cmd.command"),
        ({"type": "cmd", "cmd": {"command": ["absent"]}}, "absent"),
        ({"type": "cmd", "cmd": {"command": ["true"]}, "ttl_sec": -1}, "ttl_sec"),
        ({"idle_timeout_sec": -1}, "idle_timeout_sec"),
        ({"repl": {"alias": "pyton"}}, "'python'"),
        ({"repl": {"alias": "ruby"}}, "has no ruby"),
        ({"repl": {"alias": "other", "repl_config": dying}}, "alias"),
        ({"repl": {"repl_config": dying | {"ready": {"token": "never"}}}}, "no licence"),
    ]:
        error = expect_error(http.post(path(sandbox, "/contexts"), json=body), 400, "invalid_request")
        assert named in error["message"], error
    assert data(http.get(path(sandbox, "/contexts"))) == {"contexts": []}


def test_websocket_streams_from_the_start_and_closes_at_the_end(sandbox):
    id = background(sandbox, "sh -c 'echo first; read word; echo $word >&2'")
    stream = sandbox.connect_ws_context(id)
    stream.send_input("sécond\n")
    assert [(it.source, it.data) for it in stream.iter_outputs() if it.data] == [
        ("stdout", "first\n"),
        ("stderr", "sécond\n"),
    ]
    stream.close()


def test_websocket_controls_a_terminal(sandbox):
    stream = sandbox.connect_ws_context(context(sandbox, repl={"alias": "bash"}).id)
    outputs = stream.iter_outputs()

    def wait_for(text):
        seen = ""
        while text not in seen:
            output = next(outputs)
            seen += output.data
            assert output.source == "pty"

    stream.send_resize(33, 77)
    stream.send_input("sh -c 'stty size; exec sleep 600'\n")
    wait_for("33 77")
    stream.send_signal("INT")
    wait_for("_S0_> ")
    stream.send_signal("no such")
    with pytest.raises(ConnectionClosedError, match="no signal"):
        list(outputs)
    stream.close()


@pytest.mark.slow
def test_exec_gives_up_after_30_seconds_and_the_repl_lives(sandbox, http):
    id = sandbox.run("python", "import time").context_id
    response = http.post(path(sandbox, f"/contexts/{id}/exec"), json={"data": "time.sleep(600)"})
    expect_error(response, 408, "exec_timeout")
    sandbox.context_signal(id, "INT")
    assert shown(sandbox, "python", "time.__name__").endswith("\n'time'\n")
