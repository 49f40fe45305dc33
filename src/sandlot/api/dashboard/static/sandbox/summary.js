// Sandbox properties that both the list and the detail page show.

import { h } from "../lib/dom.js";
import { icon } from "../lib/icons.js";
import { status } from "../components/elements.js";

export const origin = (sandbox) => sandbox.image || sandbox.template || sandbox.snapshot;

export const stateBadge = ({ state, hibernated }) => status(state, state === "paused" && hibernated ? "Hibernated" : undefined);

export const POLLED_LABEL = "Enforced by polling";

/** The limits that the watcher enforces by polling instead of the kernel. They can be exceeded briefly. */
export const polledLimits = (sandbox) => sandbox.watched_limits ?? [];

export function isolation(sandbox) {
  const polled = polledLimits(sandbox);
  const title = `${POLLED_LABEL}: ${polled.join(", ")}`;
  return h("span", { class: "isolation" }, sandbox.isolation, polled.length > 0 && h("span", { role: "img", "aria-label": title, title }, icon("alert")));
}

/** Returns the earliest deadline as `{at, action}`, or null if there is none. */
export function nextDeadline({ state, soft_deadline: soft, deadline: hard }) {
  if (state === "running" && soft && (!hard || Date.parse(soft) < Date.parse(hard))) return { at: soft, action: "pause" };
  return hard && { at: hard, action: "delete" };
}
