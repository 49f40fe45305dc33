// The Node.js REPL. It runs in the sandbox. The block keeps these names out of the user's scope.
{
  const [prompt] = process.argv.splice(1);
  const write = process.stdout.write.bind(process.stdout);
  const options = { prompt, terminal: false, useGlobal: true, ignoreUndefined: true, breakEvalOnSigint: true };
  require("node:repl").start(options).displayPrompt = () => write(prompt);
  process.on("SIGINT", () => {});
}
