// What can be done to a sandbox, and in which states.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { adopt } from "../lib/fleet.js";
import { count, tenant } from "../lib/format.js";
import { session } from "../lib/session.js";
import { button, iconButton } from "../parts/buttons.js";
import { amount, ask, confirmed, field, input, row, select } from "../parts/dialog.js";
import { nextDeadline } from "./traits.js";

const AT_ONCE = 4;
const ACTIONS = [
  { title: "Resume", symbol: "play", route: "/resume", from: ["paused"] },
  { title: "Start", symbol: "play", route: "/start", from: ["stopped", "failed"] },
  { title: "Pause", symbol: "pause", route: "/pause", from: ["running"] },
  { title: "Stop", symbol: "stop", route: "/stop", from: ["creating", "running", "paused"] },
  { title: "Delete", symbol: "trash", route: "", from: ["creating", "running", "paused", "stopped", "failed"] },
];

export const actionsFor = (sandboxes) => ACTIONS.filter((action) => sandboxes.some((it) => action.from.includes(it.state)));

/** On those of them that are in a state for it. Resolves to whether it was done. */
export async function perform(action, sandboxes) {
  const fitting = sandboxes.filter((it) => action.from.includes(it.state));
  if (!action.route && !(await confirmDelete(fitting))) return false;
  const queue = fitting.values();
  const problems = [];
  async function work() {
    for (const { id, name } of queue) {
      await call(action.route ? "POST" : "DELETE", `/sandboxes/${id}${action.route}`).catch((error) => problems.push(`${name}: ${error.message}`));
    }
  }
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  if (problems.length) throw new Error(problems[0] + (problems.length > 1 ? ` ${problems.length - 1} more failed too.` : ""));
  return true;
}

function confirmDelete(sandboxes) {
  const [first] = sandboxes;
  const owners = new Set(sandboxes.map((it) => tenant(it.owner)));
  const own = owners.size === 1 && owners.has(tenant(session.me));
  if (sandboxes.length > 1) {
    const whose = own ? "" : `They belong to ${owners.size > 1 ? count(owners.size, "tenant") : tenant(first.owner)}. `;
    return confirmed(`Delete ${count(sandboxes.length, "sandbox", "sandboxes")}?`, `${whose}Their processes end and their files are erased. This cannot be undone.`, "Delete");
  }
  const whose = own ? "" : `It belongs to ${tenant(first.owner)}. `;
  return confirmed(`Delete ${first.name}?`, `${whose}Its processes end and its files are erased. This cannot be undone.`, "Delete");
}

export function rowActions(sandbox) {
  const buttons = actionsFor([sandbox]).map((it) => iconButton(it.symbol, `${it.title} ${sandbox.name}`, () => perform(it, [sandbox])));
  const resting = ["stopped", "failed"].includes(sandbox.state); // Start stays where Pause was
  return buttons.toSpliced(1, 0, resting && h("span", { class: "gap" }));
}

export function wakeButton(sandbox) {
  const action = actionsFor([sandbox]).find((it) => it.symbol === "play");
  return action && button(`${action.title} it`, () => perform(action, [sandbox]), { symbol: "play" });
}

export function pageActions(sandbox) {
  const settled = ["running", "paused", "stopped"].includes(sandbox.state);
  const act = (action) => async () => (await perform(action, [sandbox])) && !action.route && (location.hash = "#/sandboxes");
  const buttons = actionsFor([sandbox]).map((it) => button(it.title, act(it), { symbol: it.symbol, kind: it.symbol === "play" ? "primary" : "" }));
  const more = settled && [button("Deadline", () => setDeadline(sandbox), { symbol: "clock" }), button("Fork", () => fork(sandbox), { symbol: "fork" })];
  return buttons.toSpliced(-1, 0, more);
}

function setDeadline(sandbox) {
  const actions = [["pause", "Pause it"], ...(sandbox.tier === "ephemeral" ? [["delete", "Delete it"]] : [])];
  const body = row(
    field("From now, in", amount("timeout_seconds", { value: 24, min: 1, required: true })),
    field("Unit", select("unit", [["60", "minutes"], ["3600", "hours"], ["86400", "days"]], "3600")),
    field("Then", select("action", actions, nextDeadline(sandbox)?.action)));
  function submit({ timeout_seconds: length, unit, action }) {
    if (action === "pause" && sandbox.deadline && Date.parse(sandbox.deadline) < Date.now() + 1000 * length * unit) {
      throw new Error(`It is deleted before that, on ${new Date(sandbox.deadline).toLocaleString()}. Move that deadline first, with “Delete it”.`);
    }
    return call("POST", `/sandboxes/${sandbox.id}/timeout`, { body: { timeout_seconds: length * unit, action } });
  }
  ask({ title: `Set a deadline for ${sandbox.name}`, body, action: "Set", submit });
}

function fork(sandbox) {
  async function submit(body) {
    const copy = await call("POST", `/sandboxes/${sandbox.id}/fork`, { body });
    adopt(copy);
    location.hash = `#/sandboxes/${copy.id}`;
  }
  const name = field("Name of the copy", input("name", { placeholder: "Chosen for you if empty" }), "It starts with a copy of this sandbox's disk.");
  ask({ title: `Fork ${sandbox.name}`, body: name, action: "Fork", submit });
}
