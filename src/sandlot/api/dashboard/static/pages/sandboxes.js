// The sandbox list page, which updates live.

import { timeAgo, countdown } from "../lib/time.js";
import { setChildren, h } from "../lib/dom.js";
import { sandboxStore, reloadSandboxes, watchSandboxes } from "../lib/sandbox-store.js";
import { capitalize, duration, mebibytes, number, tenant } from "../lib/format.js";
import { hasScope, session } from "../lib/session.js";
import { chip, heading, labelsOf, muted } from "../components/elements.js";
import { button, copyable } from "../components/buttons.js";
import { searchBox } from "../components/search.js";
import { emptyState, errorState, skeleton } from "../components/placeholders.js";
import { table } from "../components/table.js";
import { rowActions } from "../sandbox/actions.js";
import { isolation, nextDeadline, origin, stateBadge } from "../sandbox/summary.js";
import { createSandbox } from "./create.js";
import { createSelection } from "./selection.js";

const STATES = ["all", "running", "paused", "stopped", "failed"];

// Module state, so that the filter and sort order survive navigation.
const filter = { text: "", state: "all" };
const order = { by: "Created", descending: true };

export function sandboxesPage({ signal }) {
  const selection = hasScope("write") && createSelection();
  const list = table("Sandboxes", [selection && selection.column, ...columns()], order);
  const content = h("div", { class: "card" });
  const tabs = STATES.map((state) => h("button", { onclick: () => applyFilter({ state }) }));
  const search = searchBox("Filter by name, owner or label", filter.text, (text) => applyFilter({ text }));
  const toolbar = h("div", { class: "toolbar" }, search, h("div", { class: "segments", role: "group", "aria-label": "State" }, tabs));
  const create = (kind) => hasScope("write") && button("New sandbox", () => createSandbox(), { iconName: "plus", kind });
  const placeholder = emptyState("box", "No sandboxes yet", "Sandboxes appear here as soon as any client creates them.",
    create(""), hasScope("write") && copyable("sandlot create", "the command"));
  const noMatches = emptyState("search", "No sandbox matches", null, button("Clear the filter", () => {
    search.querySelector("input").value = "";
    applyFilter({ text: "", state: "all" });
  }));

  function applyFilter(change) {
    Object.assign(filter, change);
    show({ resetPage: true });
  }

  function show(options) {
    toolbar.hidden = !sandboxStore.sandboxes?.size;
    if (!sandboxStore.sandboxes) return setChildren(content, sandboxStore.error ? errorState(sandboxStore.error, reloadSandboxes) : skeleton());
    const words = filter.text.toLowerCase().split(/\s+/).filter(Boolean);
    const found = [...sandboxStore.sandboxes.values()].filter((it) => words.every((word) => searchable(it).includes(word)));
    const inState = (state) => found.filter((it) => state === "all" || it.state === state);
    STATES.forEach((state, index) => {
      setChildren(tabs[index], capitalize(state), " ", muted(number(inState(state).length)));
      tabs[index].ariaPressed = state === filter.state;
    });
    const rows = inState(filter.state);
    list.show(rows, options);
    if (selection) selection.restrictTo(rows);
    setChildren(content, rows.length ? list : sandboxStore.sandboxes.size ? noMatches : placeholder);
  }

  if (selection) selection.attach(list);
  watchSandboxes(signal, show);
  return [heading("Sandboxes", null, create("primary")), toolbar, content, selection && selection.bar];
}

function searchable(sandbox) {
  return [sandbox.name, sandbox.id, tenant(sandbox.owner), origin(sandbox), ...labelsOf(sandbox)].join("\n").toLowerCase();
}

function columns() {
  const owner = (it) => tenant(it.owner);
  return [
    { title: "Name", class: "main", sort: (it) => it.name, cell: name },
    { title: "State", sort: (it) => it.state, cell: stateBadge },
    session.me.operator && { title: "Owner", class: "clip from-m", sort: owner, cell: (it) => h("bdi", { title: owner(it) }, owner(it)) },
    { title: "Template", class: "clip from-l", sort: origin, cell: (it) => h("span", { title: origin(it) }, origin(it)) },
    { title: "Size", class: "from-xl", sort: (it) => it.memory_mb, cell: (it) => muted(`${number(it.cpu)} CPU · ${mebibytes(it.memory_mb)}`) },
    { title: "Isolation", class: "from-l", cell: isolation },
    { title: "Time left", class: "from-s", sort: (it) => Date.parse(nextDeadline(it)?.at) || Infinity, cell: timeLeft },
    { title: "Created", class: "from-m", sort: (it) => Date.parse(it.created_at), cell: (it) => muted(timeAgo(it.created_at)) },
    hasScope("write") && { title: "Actions", class: "row-actions", cell: rowActions },
  ];
}

function name(sandbox) {
  const [first, ...rest] = labelsOf(sandbox);
  const owner = session.me.operator && h("bdi", { class: "subtext below-m", title: tenant(sandbox.owner) }, tenant(sandbox.owner));
  const named = h("span", { class: "name-cell" },
    h("a", { href: `#/sandboxes/${sandbox.id}`, title: sandbox.name }, sandbox.name),
    first && h("span", { class: "labels from-l" }, chip(first), rest.length > 0 && h("small", { title: rest.join("\n") }, `+${rest.length}`)));
  return [named, owner];
}

// The idle timeout has no countdown, because the activity that resets it sends no event.
function timeLeft(sandbox) {
  const next = nextDeadline(sandbox);
  const idle = sandbox.state === "running" && sandbox.auto_stop_minutes > 0 && `Stops after ${duration(sandbox.auto_stop_minutes * 60)} idle`;
  if (next) return [countdown(next.at), muted(` to ${next.action}`), idle && h("span", { class: "subtext" }, idle)];
  return muted(idle || (sandbox.state === "running" && sandbox.main.length ? "Until its command ends" : "No limit"));
}
