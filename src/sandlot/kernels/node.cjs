// JavaScript and TypeScript, evaluated as a browser's console does: await works at the top level, and a name
// may be declared again. piped.py has the protocol.
"use strict";

const fs = require("node:fs");
const inspector = require("node:inspector");
const modules = require("node:module");
const readline = require("node:readline");
const util = require("node:util");
const v8 = require("node:v8");
const vm = require("node:vm");

const [reports, language] = process.argv.splice(2);
const here = `${process.cwd()}/cell`;
const session = new inspector.Session();
const interrupted = Object.assign(new Error("The code was interrupted."), { name: "Interrupted", stack: "" });
const IMPORT = /^import\s*(?:([\w$]+)\s*,?\s*)?(?:\*\s*as\s+([\w$]+)|(\{[^}]*\}))?\s*(?:from\s*)?("[^"]*"|'[^']*')(?:\s*with\s*(\{[^}]*\}))?/;

let interrupt = () => {};
let held;

// Keeps the promises of unfinished evaluations alive. If one were garbage-collected, the inspector would reply
// from inside the collector, and Node would crash.
const unsettled = new Set();

const hidden = {
  hold: (value) => void (held = value),
  load: vm.runInThisContext("(name, options) => import(name, options)", {
    filename: here,
    importModuleDynamically: vm.constants?.USE_MAIN_CONTEXT_DEFAULT_LOADER,
  }),
};
Object.defineProperty(globalThis, "__sandlot", { value: hidden });
globalThis.require = modules.createRequire(here);

function report(value) {
  fs.writeFileSync(Number(reports), `${JSON.stringify(value)}\n`);
}

function evaluate(expression) {
  return new Promise((resolve, reject) => {
    let own;
    const unhook = v8.promiseHooks.onInit((promise) => unsettled.add((own ??= promise)));
    hidden.evaluate = () =>
      session.post("Runtime.evaluate", { expression, replMode: true, objectGroup: "cell" }, (error, answer) => {
        unsettled.delete(own);
        error ? reject(interrupted) : resolve(answer);
      });
    try {
      vm.runInThisContext("__sandlot.evaluate()", { breakOnSigint: true });
    } catch {
      reject(interrupted);
    }
    unhook();
  });
}

// Returns the real value behind an inspector RemoteObject.
function valueOf({ objectId, value, unserializableValue }) {
  session.post("Runtime.evaluate", { expression: "__sandlot", objectGroup: "cell" }, (_, { result }) =>
    session.post("Runtime.callFunctionOn", {
      objectId: result.objectId,
      functionDeclaration: "function (value) { this.hold(value) }",
      arguments: [{ objectId, value, unserializableValue }],
    }),
  );
  return held;
}

// A script cannot have import statements. Rewrite only one that the parser rejects, never a string.
function withoutImport(code, { exception, lineNumber, columnNumber }) {
  if (!exception?.description?.startsWith("SyntaxError: Cannot use import statement")) return undefined;
  const at = code.split("\n").slice(0, lineNumber).reduce((sum, line) => sum + line.length + 1, columnNumber);
  const [statement, main, whole, names, source, attributes] = IMPORT.exec(code.slice(at)) ?? [];
  if (!statement) return undefined;
  const loaded = `await __sandlot.load(${source}, { with: ${attributes ?? "{}"} })`;
  const targets = [main && `{ default: ${main} }`, whole, names?.replace(/\s+as\s+/g, ": ")].filter(Boolean);
  const declared = targets.map((target) => `var ${target} = ${loaded};`).join(" ") || `void ${loaded};`;
  return code.slice(0, at) + declared + code.slice(at + statement.length);
}

function parses(code) {
  try {
    return Boolean(new vm.Script(`async () => {${code}\n}`));
  } catch {
    return false;
  }
}

// The inspector has no loader for import() either. A match is a call, not text, if an @ there breaks parsing.
function withLoader(code) {
  return code.replace(/(?<![.\w$])import(?=\s*\()/g, (word, at) => {
    const fits = (other) => parses(code.slice(0, at) + other + code.slice(at + word.length));
    return !fits("@") && fits("__sandlot.load") ? "__sandlot.load" : word;
  });
}

async function run(code) {
  const { result, exceptionDetails } = await evaluate(`${withLoader(code)}\n//# sourceURL=cell`);
  if (!exceptionDetails) return valueOf(result);
  const rewritten = withoutImport(code, exceptionDetails);
  if (rewritten) return run(rewritten);
  throw valueOf(exceptionDetails.exception);
}

function withoutTypes(code) {
  if (!modules.stripTypeScriptTypes) throw new Error("TypeScript needs Node.js 22.13 or newer.");
  return modules.stripTypeScriptTypes(code, { mode: "transform" });
}

function failure(thrown) {
  if (!util.types.isNativeError(thrown)) return { name: "Error", value: util.inspect(thrown), traceback: "" };
  const own = String(thrown.stack).split("\n").filter((line) => !/node\.cjs|node:(inspector|vm|internal)|evalmachine|new Promise/.test(line));
  return { name: String(thrown.name), value: String(thrown.message), traceback: own.join("\n") };
}

async function perform({ code, env }) {
  const before = Object.keys(env).map((name) => [name, process.env[name]]);
  Object.assign(process.env, env);
  report({ type: "begun" });
  try {
    const value = await new Promise((resolve, reject) => {
      interrupt = () => reject(interrupted);
      run(language === "typescript" ? withoutTypes(code) : code).then(resolve, reject);
    });
    if (value !== undefined) report({ type: "result", is_main_result: true, text: util.inspect(value) });
  } catch (thrown) {
    report({ type: "error", ...failure(thrown) });
  }
  for (const [name, value] of before) value === undefined ? delete process.env[name] : (process.env[name] = value);
  session.post("Runtime.releaseObjectGroup", { objectGroup: "cell" });
  report({ status: 0 });
}

session.connect();
for (const output of [process.stdout, process.stderr]) output._handle.setBlocking(true);
process.on("SIGINT", () => interrupt());
process.on("uncaughtException", (error) => console.error("Uncaught", error));
readline.createInterface({ input: process.stdin }).on("line", (line) => perform(JSON.parse(line)));
report({ status: 0 });
