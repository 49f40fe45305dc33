// The live table of sandboxes.

import { ago, left } from "../lib/clock.js";
import { fill, h } from "../lib/dom.js";
import { fleet, relist, watchFleet } from "../lib/fleet.js";
import { capital, duration, mebibytes, number, tenant } from "../lib/format.js";
import { may, session } from "../lib/session.js";
import { chip, heading, labelsOf, muted } from "../parts/blocks.js";
import { button, copyable } from "../parts/buttons.js";
import { searchBox } from "../parts/search.js";
import { empty, failure, loading } from "../parts/states.js";
import { table } from "../parts/table.js";
import { rowActions } from "../sandbox/actions.js";
import { isolation, nextDeadline, origin, stateOf } from "../sandbox/traits.js";
import { createSandbox } from "./create.js";
import { selection } from "./selection.js";

const STATES = ["all", "running", "paused", "stopped", "failed"];

// These outlast a visit to a sandbox.
const filter = { text: "", state: "all" };
const order = { by: "Created", descending: true };

export function sandboxesPage({ signal }) {
  const chosen = may("write") && selection();
  const list = table("Sandboxes", [chosen && chosen.column, ...columns()], order);
  const content = h("div", { class: "card" });
  const tabs = STATES.map((state) => h("button", { onclick: () => narrow({ state }) }));
  const search = searchBox("Filter by name, owner or label", filter.text, (text) => narrow({ text }));
  const toolbar = h("div", { class: "toolbar" }, search, h("div", { class: "segments", role: "group", "aria-label": "State" }, tabs));
  const create = (kind) => may("write") && button("New sandbox", () => createSandbox(), { symbol: "plus", kind });
  const none = empty("box", "No sandboxes yet", "They appear here as soon as they are made, by any client.",
    create(""), may("write") && copyable("sandlot create", "the command"));
  const unmatched = empty("search", "No sandbox matches", null, button("Clear the filter", () => {
    search.querySelector("input").value = "";
    narrow({ text: "", state: "all" });
  }));

  function narrow(change) {
    Object.assign(filter, change);
    show({ rewind: true });
  }

  function show(options) {
    toolbar.hidden = !fleet.sandboxes?.size;
    if (!fleet.sandboxes) return fill(content, fleet.error ? failure(fleet.error, relist) : loading());
    const words = filter.text.toLowerCase().split(/\s+/).filter(Boolean);
    const found = [...fleet.sandboxes.values()].filter((it) => words.every((word) => searchable(it).includes(word)));
    const inState = (state) => found.filter((it) => state === "all" || it.state === state);
    STATES.forEach((state, at) => {
      fill(tabs[at], capital(state), " ", muted(number(inState(state).length)));
      tabs[at].ariaPressed = state === filter.state;
    });
    const rows = inState(filter.state);
    list.show(rows, options);
    if (chosen) chosen.limitTo(rows);
    fill(content, rows.length ? list : fleet.sandboxes.size ? unmatched : none);
  }

  if (chosen) chosen.attach(list);
  watchFleet(signal, show);
  return [heading("Sandboxes", null, create("primary")), toolbar, content, chosen && chosen.bar];
}

function searchable(sandbox) {
  return [sandbox.name, sandbox.id, tenant(sandbox.owner), origin(sandbox), ...labelsOf(sandbox)].join("\n").toLowerCase();
}

function columns() {
  const owner = (it) => tenant(it.owner);
  return [
    { title: "Name", class: "main", sort: (it) => it.name, cell: name },
    { title: "State", sort: (it) => it.state, cell: stateOf },
    session.me.operator && { title: "Owner", class: "clip from-m", sort: owner, cell: (it) => h("bdi", { title: owner(it) }, owner(it)) },
    { title: "Template", class: "clip from-l", sort: origin, cell: (it) => h("span", { title: origin(it) }, origin(it)) },
    { title: "Size", class: "from-xl", sort: (it) => it.memory_mb, cell: (it) => muted(`${number(it.cpu)} CPU · ${mebibytes(it.memory_mb)}`) },
    { title: "Isolation", class: "from-l", cell: isolation },
    { title: "Time left", class: "from-s", sort: (it) => Date.parse(nextDeadline(it)?.at) || Infinity, cell: timeLeft },
    { title: "Created", class: "from-m", sort: (it) => Date.parse(it.created_at), cell: (it) => muted(ago(it.created_at)) },
    may("write") && { title: "Actions", class: "tools", cell: rowActions },
  ];
}

function name(sandbox) {
  const [first, ...rest] = labelsOf(sandbox);
  const owner = session.me.operator && h("bdi", { class: "second below-m", title: tenant(sandbox.owner) }, tenant(sandbox.owner));
  const named = h("span", { class: "named" },
    h("a", { href: `#/sandboxes/${sandbox.id}`, title: sandbox.name }, sandbox.name),
    first && h("span", { class: "labels from-l" }, chip(first), rest.length > 0 && h("small", { title: rest.join("\n") }, `+${rest.length}`)));
  return [named, owner];
}

// The idle limit has no countdown: no event tells the page of the activity that resets it.
function timeLeft(sandbox) {
  const next = nextDeadline(sandbox);
  const idle = sandbox.state === "running" && sandbox.auto_stop_minutes > 0 && `Stops after ${duration(sandbox.auto_stop_minutes * 60)} idle`;
  if (next) return [left(next.at), muted(` to ${next.action}`), idle && h("span", { class: "second" }, idle)];
  return muted(idle || (sandbox.state === "running" && sandbox.main.length ? "Until its command ends" : "No limit"));
}
