// Templates and the code interpreter with today's JavaScript SDKs. It runs in an empty directory.

const assert = require("node:assert/strict");
const fs = require("node:fs");
const { Template } = require("e2b");
const { Sandbox } = require("@e2b/code-interpreter");

(async () => {
  fs.writeFileSync("real", "text");
  fs.symlinkSync("real", "link");
  const recipe = Template({ fileContextPath: "." })
    .fromTemplate("code-interpreter-v1")
    .copy("link", "/tmp/copied", { resolveSymlinks: true, gzip: false, forceUpload: true });
  await Template.build(recipe, "app");

  const sandbox = await Sandbox.create("app");
  assert.equal(await sandbox.files.read("/tmp/copied"), "text");
  await sandbox.runCode("x = 6");
  assert.equal((await sandbox.runCode("x * 7")).text, "42");
  const context = await sandbox.createCodeContext();
  assert.equal((await sandbox.runCode("x", { context })).error.name, "NameError");
  await sandbox.restartCodeContext(context);
  assert.ok((await sandbox.listCodeContexts()).some((it) => it.id === context.id));
  await sandbox.removeCodeContext(context);
  await sandbox.kill();
  console.log("done");
})();
