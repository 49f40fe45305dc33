// One template: its builds, and the log of one of them.

import { call } from "../lib/api.js";
import { ago } from "../lib/clock.js";
import { fill, h, setTitle } from "../lib/dom.js";
import { duration } from "../lib/format.js";
import { may } from "../lib/session.js";
import { stream } from "../lib/stream.js";
import { card, chips, heading, muted, status, trail } from "../parts/blocks.js";
import { button } from "../parts/buttons.js";
import { amount, ask, confirmed, field, input } from "../parts/dialog.js";
import { output } from "../parts/output.js";
import { loaded } from "../parts/states.js";
import { table } from "../parts/table.js";
import { createSandbox, targetsOf } from "./create.js";
import { build } from "./templates.js";

export function templatePage({ signal, path: [id] }) {
  const path = `/templates/${encodeURIComponent(id)}`;
  const log = buildLog(path, signal);
  const list = table("Builds", [
    { title: "State", cell: (it) => status(it.state) },
    { title: "Outcome", class: "main wrap", cell: (it) => outcome(it, it.template) },
    { title: "Took", class: "from-m", cell: (it) => it.ended_at && duration((Date.parse(it.ended_at) - Date.parse(it.created_at)) / 1000) },
    { title: "Started", class: "from-s", cell: (it) => muted(ago(it.created_at)) },
    { title: "Actions", class: "tools", cell: (it) => [
      may("write") && ["waiting", "building"].includes(it.state) && button("Cancel", () => call("POST", `${path}/builds/${it.id}/cancel`), { kind: "small" }),
      button("Log", () => log.follow(it), { kind: "small" }),
    ] },
  ]);
  let newest;

  function render([template, builds]) {
    setTitle(template.name);
    if (builds.length && newest !== (newest = builds[0].id)) log.follow(builds[0]);
    return [heading(template.name, template.description, may("write") && actions(template, path)), card("Builds", list.show(builds.map((it) => ({ ...it, template })))), builds.length > 0 && log];
  }
  const read = () => Promise.all([call("GET", path, { signal }), call("GET", `${path}/builds`, { signal })]);
  return [trail("#/templates", "Templates"), loaded(signal, read, render, { events: ["template.build", "template.updated"] })];
}

/** A ready build shows the tags that name it now, which a later build may have taken. */
function outcome(build, template) {
  if (build.error) return build.error.message;
  const tags = Object.keys(template.tags).filter((tag) => template.tags[tag] === build.id);
  if (build.state === "ready") return tags.length ? chips(tags) : muted("No longer tagged");
  return build.state !== "cancelled" && [muted("Will be tagged "), chips(build.tags)];
}

function actions(template, path) {
  const [target] = targetsOf(template);
  function edit() {
    const body = [
      field("Description", input("description", { value: template.description })),
      field("Warm sandboxes", amount("pool_size", { value: template.pool_size, step: 1, required: true }), "Kept booted for the next creates. 0 for no pool."),
    ];
    const submit = (values) => call("PATCH", path, { body: { description: "", ...values } });
    ask({ title: `Edit ${template.name}`, body, action: "Save", submit });
  }
  function remove() {
    confirmed(`Delete ${template.name}?`, "Its builds and its pool go with it. Sandboxes made from it stay.", "Delete", async () => {
      await call("DELETE", path);
      location.hash = "#/templates";
    });
  }
  return [
    button("Edit", edit, { symbol: "edit" }),
    button("Build again", () => build(template.name), { symbol: "refresh" }),
    button("Delete", remove, { symbol: "trash" }),
    target && button("New sandbox", () => createSandbox(target), { symbol: "plus", kind: "primary" }),
  ];
}

function buildLog(path, signal) {
  const lines = output("Build log");
  const which = muted();
  let reading;
  async function read(id, until) {
    try {
      for await (const batch of stream(`${path}/builds/${id}/logs`, {}, until)) {
        const entries = batch.filter((it) => it.type === "log").map((it) => it.data);
        lines.add(entries.flatMap(({ message, level }) => message.split("\n").map((text) => ({ text, kind: level }))));
      }
    } catch (error) {
      if (!until.aborted) lines.add([{ text: `${error.message} Choose Log to read it again.`, kind: "note" }]);
    }
  }
  function follow({ id, created_at }) {
    reading?.abort();
    reading = new AbortController();
    lines.clear();
    fill(which, "Started ", ago(created_at));
    read(id, AbortSignal.any([signal, reading.signal]));
  }
  return Object.assign(card("Build log", h("div", { class: "short" }, lines), which), { follow });
}
