def test_state_lasts_until_a_restart(cli, box):
    repl = box.id, cli.ok("repls", "start", box.id, "--env", "N=6").strip()
    assert cli.ok("repls", "eval", *repl, "import os; n = int(os.environ['N'])") == ""
    assert cli.ok("repls", "eval", *repl, "n * 7") == "42\n"
    assert cli("repls", "eval", *repl, "input()", "--timeout", "0.1").code == 124
    cli.ok("repls", "restart", *repl)
    assert "NameError" in cli.json("repls", "eval", *repl, "n")["output"]
    assert repl[1] in cli.ok("repls", "ls", box.id)
    assert cli("repls", "eval", *repl, "exit(3)").code == 3
    cli.ok("repls", "rm", *repl)
    assert cli.json("repls", "ls", box.id) == []
