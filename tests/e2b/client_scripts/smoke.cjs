// Ordinary work with E2B's JavaScript SDK. It prints "done".

const assert = require("node:assert/strict");
const { Sandbox, CommandExitError, NotFoundError, SandboxNotRunningError, TimeoutError } = require("e2b");

const ODD = '数 "🙂" 100%+#.txt';

async function commands(sandbox) {
  const result = await sandbox.commands.run("echo $A $B; printf é >&2", { envs: { B: "2" } });
  assert.deepEqual([result.stdout, result.stderr, result.exitCode], ["1 2\n", "é", 0]);
  await assert.rejects(sandbox.commands.run("exit 7"), (it) => it instanceof CommandExitError && it.exitCode === 7);
  await assert.rejects(sandbox.commands.run("sleep 60", { timeoutMs: 1000 }), TimeoutError);

  const cat = await sandbox.commands.run("cat", { background: true, stdin: true });
  assert.ok((await sandbox.commands.list()).some((it) => it.pid === cat.pid));
  await sandbox.commands.sendStdin(cat.pid, "typed");
  await sandbox.commands.closeStdin(cat.pid);
  assert.equal((await cat.wait()).stdout, "typed");
  assert.equal(await sandbox.commands.kill(cat.pid), false);

  const shown = [];
  const terminal = await sandbox.pty.create({ cols: 80, rows: 24, onData: (data) => shown.push(data) });
  await sandbox.pty.resize(terminal.pid, { cols: 101, rows: 31 });
  await sandbox.pty.sendInput(terminal.pid, Buffer.from("stty size; exit\n"));
  await terminal.wait();
  assert.match(Buffer.concat(shown).toString(), /31 101/);
}

async function files(sandbox) {
  const files = sandbox.files;
  assert.deepEqual([await files.makeDir("d"), await files.makeDir("d")], [true, false]);
  let notice;
  const noticed = new Promise((resolve) => (notice = resolve));
  const watcher = await files.watchDir("d", notice);
  await files.write(`d/${ODD}`, "one");
  assert.equal((await noticed).name, ODD);
  await watcher.stop();
  await files.write([{ path: `d/e/${ODD}`, data: "two" }, { path: "d/empty", data: "" }]);
  assert.deepEqual((await files.list("d", { depth: 2 })).map((it) => it.name), ["e", ODD, "empty", ODD]);
  assert.deepEqual([await files.read(`d/e/${ODD}`), await files.read("d/empty")], ["two", ""]);
  await files.write("big", "x".repeat(3e6), { gzip: true });
  assert.equal((await files.rename("big", "moved")).size, 3e6);

  const form = new FormData();
  form.append("file", new Blob(["posted"]), "any");
  assert.ok((await fetch(await sandbox.uploadUrl("posted"), { method: "POST", body: form })).ok);
  assert.equal(await (await fetch(await sandbox.downloadUrl("posted"))).text(), "posted");
  await assert.rejects(files.read("absent"), NotFoundError);
}

async function lifetime(sandbox, metadata) {
  const listed = await Sandbox.list({ query: { metadata, state: ["running", "paused"] } }).nextItems();
  assert.deepEqual(listed.map((it) => it.sandboxId), [sandbox.sandboxId]);
  await sandbox.setTimeout(600_000);
  assert.ok((await sandbox.getMetrics()).length);
  assert.deepEqual([await sandbox.pause(), await sandbox.pause(), await sandbox.isRunning()], [true, false, false]);
  assert.equal((await sandbox.getInfo()).state, "paused");
  await sandbox.connect();
  const { snapshotId } = await sandbox.createSnapshot();
  for (const copy of [await Sandbox.create(snapshotId), ...(await sandbox.fork())]) {
    assert.ok(await copy.files.exists("moved"));
    await copy.kill();
  }
  assert.ok(await Sandbox.deleteSnapshot(snapshotId));
  await sandbox.kill();
  await assert.rejects(sandbox.commands.run("true"), SandboxNotRunningError ?? NotFoundError); // by release
}

(async () => {
  const metadata = { "a b": "c&d=%20" };
  const sandbox = await Sandbox.create({ envs: { A: "1" }, metadata });
  await commands(sandbox);
  await files(sandbox);
  await lifetime(sandbox, metadata);
  console.log("done");
})();
