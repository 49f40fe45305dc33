import sys

import pytest

from tests.rootless.account import FIRST_SUBORDINATE, temporary_account

WRITE = """
mkdir art && cd art && echo linked > a && ln a b && truncate -s 64M holes && chown 1234:2345 a && chmod 4750 a
python3 -c "import os; os.setxattr('a', 'user.mark', b'kept')"
rm /usr/bin/less; rm -r /etc/apt; mkdir /etc/apt; echo on-volume > /data/file
"""
READ = """
cd art; test a -ef b; test $(stat -c %b holes) = 0; test ! -e /usr/bin/less; stat -c '%u:%g %a' a; ls /etc/apt
python3 -c "import os; print(os.getxattr('a', 'user.mark'))"; cat /data/file
"""


@pytest.mark.slow
@pytest.mark.root
@pytest.mark.timeout(900)  # the account may have to build `base`
def test_an_account_restores_under_other_subordinate_ids(sandlot):
    with temporary_account() as account:
        settings = {"LISTEN": "127.0.0.1:0", "POOL_SIZE": "0", "MEMORY_FLOOR_PERCENT": "0"}
        settings |= {"MEMORY_REAP_PERCENT": "0", "DATA_DIR": str(account.home / "old")}
        account.env |= {f"SANDLOT_{name}": value for name, value in settings.items()}

        def run(*arguments, **variables):
            return account.out(sys.executable, "-m", "sandlot", *arguments, **variables)

        try:
            run("volumes", "create", "shared")
            run("create", "--name", "demo", "--mount", "shared:/data")
            run("exec", "demo", "--user", "root", "--", "sh", "-ec", WRITE)
            run("backup", file := account.home / "backup.tar", "--stop-sandboxes")
            run("unshare", "--", "rm", "-rf", account.home / "old")
            assert "ordinary account" in sandlot("restore", file, "--data-dir", "roots", code=1)

            account.grant((FIRST_SUBORDINATE + 100_000, 65536))
            run("restore", file, "--data-dir", account.home / "other")
            assert {path.stat().st_uid for path in (account.home / "other").rglob("art/a")} == {
                FIRST_SUBORDINATE + 100_000 + 1234
            }

            account.grant((FIRST_SUBORDINATE, 65536))  # those of its cache
            account.env["SANDLOT_DATA_DIR"] = str(account.home / "new")
            run("restore", file)
            run("start", "demo")
            read = run("exec", "demo", "--user", "root", "--", "sh", "-ec", READ)
            assert read == "1234:2345 4750\nb'kept'\non-volume\n"
        finally:
            run("shutdown", "--stop-sandboxes")
