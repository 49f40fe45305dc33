// Sandbox actions, and the states in which each is available.

import { requestJson } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { addSandbox } from "../lib/sandbox-store.js";
import { count, tenant } from "../lib/format.js";
import { session } from "../lib/session.js";
import { button, iconButton } from "../components/buttons.js";
import { numberInput, openDialog, confirmDialog, field, input, fieldRow, select } from "../components/dialog.js";
import { nextDeadline } from "./summary.js";

const CONCURRENCY = 4;
const ACTIONS = [
  { title: "Resume", iconName: "play", route: "/resume", from: ["paused"] },
  { title: "Start", iconName: "play", route: "/start", from: ["stopped", "failed"] },
  { title: "Pause", iconName: "pause", route: "/pause", from: ["running"] },
  { title: "Stop", iconName: "stop", route: "/stop", from: ["creating", "running", "paused"] },
  { title: "Delete", iconName: "trash", route: "", from: ["creating", "running", "paused", "stopped", "failed"] },
];

export const actionsFor = (sandboxes) => ACTIONS.filter((action) => sandboxes.some((it) => action.from.includes(it.state)));

/** Runs the action on the sandboxes whose state allows it. Resolves to false if the user cancels. */
export async function runAction(action, sandboxes) {
  const eligible = sandboxes.filter((it) => action.from.includes(it.state));
  if (!action.route && !(await confirmDelete(eligible))) return false;
  const queue = eligible.values();
  const errors = [];
  async function worker() {
    for (const { id, name } of queue) {
      await requestJson(action.route ? "POST" : "DELETE", `/sandboxes/${id}${action.route}`).catch((error) => errors.push(`${name}: ${error.message}`));
    }
  }
  await Promise.all(Array.from({ length: CONCURRENCY }, worker));
  if (errors.length) throw new Error(errors[0] + (errors.length > 1 ? ` ${errors.length - 1} more also failed.` : ""));
  return true;
}

function confirmDelete(sandboxes) {
  const [first] = sandboxes;
  const owners = new Set(sandboxes.map((it) => tenant(it.owner)));
  const own = owners.size === 1 && owners.has(tenant(session.me));
  if (sandboxes.length > 1) {
    const ownerNote = own ? "" : `They belong to ${owners.size > 1 ? count(owners.size, "tenant") : tenant(first.owner)}. `;
    return confirmDialog(`Delete ${count(sandboxes.length, "sandbox", "sandboxes")}?`, `${ownerNote}Their processes end and their files are erased. This cannot be undone.`, "Delete");
  }
  const ownerNote = own ? "" : `It belongs to ${tenant(first.owner)}. `;
  return confirmDialog(`Delete ${first.name}?`, `${ownerNote}Its processes end and its files are erased. This cannot be undone.`, "Delete");
}

export function rowActions(sandbox) {
  const buttons = actionsFor([sandbox]).map((it) => iconButton(it.iconName, `${it.title} ${sandbox.name}`, () => runAction(it, [sandbox])));
  const inactive = ["stopped", "failed"].includes(sandbox.state); // a gap keeps Start in the same column as Pause
  return buttons.toSpliced(1, 0, inactive && h("span", { class: "gap" }));
}

export function resumeButton(sandbox) {
  const action = actionsFor([sandbox]).find((it) => it.iconName === "play");
  return action && button(`${action.title} sandbox`, () => runAction(action, [sandbox]), { iconName: "play" });
}

export function pageActions(sandbox) {
  const stable = ["running", "paused", "stopped"].includes(sandbox.state);
  const act = (action) => async () => (await runAction(action, [sandbox])) && !action.route && (location.hash = "#/sandboxes");
  const buttons = actionsFor([sandbox]).map((it) => button(it.title, act(it), { iconName: it.iconName, kind: it.iconName === "play" ? "primary" : "" }));
  const more = stable && [button("Deadline", () => setDeadline(sandbox), { iconName: "clock" }), button("Fork", () => fork(sandbox), { iconName: "fork" })];
  return buttons.toSpliced(-1, 0, more);
}

function setDeadline(sandbox) {
  const actions = [["pause", "Pause"], ...(sandbox.tier === "ephemeral" ? [["delete", "Delete"]] : [])];
  const body = fieldRow(
    field("Time from now", numberInput("timeout_seconds", { value: 24, min: 1, required: true })),
    field("Unit", select("unit", [["60", "minutes"], ["3600", "hours"], ["86400", "days"]], "3600")),
    field("Action", select("action", actions, nextDeadline(sandbox)?.action)));
  function submit({ timeout_seconds: length, unit, action }) {
    if (action === "pause" && sandbox.deadline && Date.parse(sandbox.deadline) < Date.now() + 1000 * length * unit) {
      throw new Error(`The sandbox will be deleted before then, on ${new Date(sandbox.deadline).toLocaleString()}. Extend that deadline first, with the action “Delete”.`);
    }
    return requestJson("POST", `/sandboxes/${sandbox.id}/timeout`, { body: { timeout_seconds: length * unit, action } });
  }
  openDialog({ title: `Set a deadline for ${sandbox.name}`, body, action: "Set", submit });
}

function fork(sandbox) {
  async function submit(body) {
    const copy = await requestJson("POST", `/sandboxes/${sandbox.id}/fork`, { body });
    addSandbox(copy);
    location.hash = `#/sandboxes/${copy.id}`;
  }
  const name = field("Name of the copy", input("name", { placeholder: "Generated if empty" }), "It starts with a copy of this sandbox's disk.");
  openDialog({ title: `Fork ${sandbox.name}`, body: name, action: "Fork", submit });
}
