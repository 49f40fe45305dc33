import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sandlot.cli import backup_archive
from sandlot.model.errors import SetupError
from sandlot.settings.data_dir import DataDir
from tests.install import sample_data
from tests.support import host
from tests.support.server import Server, environment

PAGE = Path(__file__).parents[2] / "docs/guides/backup.md"

pytestmark = pytest.mark.root


@pytest.fixture
def data(tmp_path):
    """A small data directory, with no server."""
    with (data := DataDir(tmp_path / "data")).locked():
        data.database.write_bytes(os.urandom(5000))
    (tree := data.path / "local/images/one").mkdir(parents=True)
    for name in "tmp", "server.json", "-x", "line\nbreak", "\udcff":  # two are left out at the top alone
        (tree / name).write_text("content")
    os.link(tree / "tmp", tree / "link")
    os.symlink("/nowhere", tree / "dangling")
    os.setxattr(tree / "-x", "user.mark", b"\0\xff")
    os.chown(tree / "-x", 1234, 2345)
    os.chmod(tree / "-x", 0o6711)
    os.truncate(tree / "server.json", 20 << 30)
    return data


def survey(root):
    def facts(path):
        info = path.lstat()
        names = os.listxattr(path, follow_symlinks=False)
        marks = {name: os.getxattr(path, name, follow_symlinks=False) for name in names}
        size = (info.st_size, info.st_blocks < 100) if path.is_file() else None
        return info.st_mode, info.st_uid, info.st_gid, info.st_nlink, info.st_mtime_ns, size, marks

    return {path.relative_to(root): facts(path) for path in root.rglob("*")}


def test_a_backup_restores_exactly_with_any_chunk_size(data, tmp_path):
    whole = b"".join(backup_archive.pack(data))
    assert len(whole) < 100_000
    for size in 1024, 1500, len(whole):
        pieces = (whole[at : at + size] for at in range(0, len(whole), size))
        backup_archive.unpack(pieces, copy := DataDir(tmp_path / str(size)))
        assert survey(copy.path / "local") == survey(data.path / "local")
        assert copy.database.read_bytes() == data.database.read_bytes()
        assert copy.path.stat().st_mode & 0o777 == 0o700
    assert (
        b"sandlot.db\n" in subprocess.run(["tar", "-t"], input=whole, capture_output=True, check=True).stdout
    )


def test_a_damaged_backup_restores_nothing(data, tmp_path):
    whole = b"".join(backup_archive.pack(data))
    inside = whole.index(data.database.read_bytes())
    for damaged, why in {
        b"": "not a `sandlot backup` file",
        whole[1024:]: "not a `sandlot backup` file",
        whole.replace(b"sandlot-backup 1", b"sandlot-backup 2"): "newer Sandlot",
        whole[:2048]: "cut short",
        whole[:-512]: "cut short",
        whole + b"\0": "damaged",
        whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :]: "damaged",
    }.items():
        with pytest.raises(SetupError, match=why):
            backup_archive.unpack(iter([damaged]), DataDir(tmp_path / "new"))
        assert not (tmp_path / "new").exists()


def test_existing_files_are_not_overwritten(data, tmp_path):
    whole = b"".join(backup_archive.pack(data))
    before = survey(data.path)
    with pytest.raises(SetupError, match="never overwrites"):
        backup_archive.unpack(iter([whole]), data)
    assert survey(data.path) == before
    for path, why in (
        (data.database, "exists"),
        (data.path / "b", "inside"),
        (tmp_path / "a/b", "cannot write"),
    ):
        with pytest.raises(SetupError, match=why), backup_archive.create_atomically(path, data):
            pass


def test_a_backup_that_could_not_be_restored_is_refused(data, tmp_path):
    (data.path / "local/scratch").symlink_to(tmp_path)
    backup_archive.preflight(data)
    (data.path / "local/volumes").symlink_to(tmp_path)
    with pytest.raises(SetupError, match="volumes is a link"):
        backup_archive.preflight(data)
    (data.path / "local/volumes").unlink()
    (machine := data.path / "local/machines/deep").mkdir(parents=True)
    subprocess.run(["mkdir", "-p", "/".join(["é" * 100] * 21)], cwd=machine, check=True)
    try:
        with pytest.raises(SetupError, match=r"too long to be restored: .local/machines/deep"):
            list(backup_archive.pack(data))
    finally:
        subprocess.run(["rm", "-r", machine], check=True)


def test_a_file_that_changes_meanwhile_fails_the_backup(data, tmp_path):
    data.database.write_bytes(os.urandom(4 << 20))
    with (
        pytest.raises(SetupError, match="changed as we read"),
        backup_archive.create_atomically(tmp_path / "backup", data),
    ):
        for _ in backup_archive.pack(data):
            with data.database.open("ab") as file:
                file.write(b"more")
    assert os.listdir(tmp_path) == ["data"]


@pytest.mark.slow
def test_backup_and_restore_through_a_pipe(data, sandlot, tmp_path):
    command = [sys.executable, "-m", "sandlot", "backup", "-", "--data-dir", data.path]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment()
    ) as source:
        sandlot("restore", "-", "--data-dir", "copy", stdin=source.stdout)
        assert b"secret_key is not in the backup" in source.stderr.read()
    assert survey(tmp_path / "copy/local") == survey(data.path / "local")
    assert "not a server's data directory" in sandlot("backup", "file", "--data-dir", "nothing", code=1)
    assert "No such file" in sandlot("restore", "file", "--data-dir", "nothing", code=1)
    assert not (tmp_path / "nothing").exists()


@pytest.mark.slow
@pytest.mark.timeout(900)  # with an empty cache, the server builds `base`
def test_the_procedure_brings_everything_back_on_another_path_with_an_empty_cache(sandlot, tmp_path):
    with host.scratch_dir() as old, host.scratch_dir() as new:
        first = Server(old, {"admin_key": None}).start()
        second = Server(new, {"admin_key": None, "cache_dir": new / "cache"})
        try:
            operator = DataDir(first.data_dir).admin_key.read_text().strip()
            kept = sample_data.populate(first, operator)
            backing_up = "backup", "torn.tar", "--data-dir", first.data_dir
            assert "a server runs" in sandlot(*backing_up, code=1)
            first.end()
            assert "sandboxes still run" in sandlot(*backing_up, code=1)
            assert os.listdir(tmp_path) == []

            first.start()
            script = "\n".join(block.partition("```")[0] for block in PAGE.read_text().split("```sh\n")[1:])
            script = script.replace("/srv/sandlot", str(second.data_dir))
            env = environment(data_dir=first.data_dir)
            env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
            subprocess.run(["bash", "-euc", script], env=env, cwd=tmp_path, check=True)
            assert [file.stat().st_mode & 0o777 for file in tmp_path.iterdir()] == [0o600]
            assert first.process.wait() == 0
            assert host.leaked_resources(first.data_dir) == {}
            shutil.rmtree(first.data_dir)

            # As a user's first command, which waits for as long as the server takes to build `base`.
            try:
                assert "building the base" in sandlot("ls", env=environment(**second.settings))
            finally:
                sandlot("shutdown", "--data-dir", second.data_dir)
            second.start()
            assert len(second.client(operator).ids(all=True, state="stopped")) == 2
            sample_data.verify(second, kept)
        finally:
            first.close()
            second.close()
        assert host.leaked_resources(second.data_dir) == {}
