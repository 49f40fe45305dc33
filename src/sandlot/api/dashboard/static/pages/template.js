// The template detail page: its builds and a build log.

import { requestJson } from "../lib/api.js";
import { timeAgo } from "../lib/time.js";
import { setChildren, h, setTitle } from "../lib/dom.js";
import { duration } from "../lib/format.js";
import { hasScope } from "../lib/session.js";
import { streamEvents } from "../lib/sse.js";
import { card, chips, heading, muted, status, backLink } from "../components/elements.js";
import { button } from "../components/buttons.js";
import { numberInput, openDialog, confirmDialog, field, input } from "../components/dialog.js";
import { logViewer } from "../components/log-viewer.js";
import { asyncContent } from "../components/placeholders.js";
import { table } from "../components/table.js";
import { createSandbox, templateRefs } from "./create.js";
import { build } from "./templates.js";

export function templatePage({ signal, path: [id] }) {
  const path = `/templates/${encodeURIComponent(id)}`;
  const log = buildLog(path, signal);
  const list = table("Builds", [
    { title: "State", cell: (it) => status(it.state) },
    { title: "Outcome", class: "main wrap", cell: (it) => outcome(it, it.template) },
    { title: "Duration", class: "from-m", cell: (it) => it.ended_at && duration((Date.parse(it.ended_at) - Date.parse(it.created_at)) / 1000) },
    { title: "Started", class: "from-s", cell: (it) => muted(timeAgo(it.created_at)) },
    { title: "Actions", class: "row-actions", cell: (it) => [
      hasScope("write") && ["waiting", "building"].includes(it.state) && button("Cancel", () => requestJson("POST", `${path}/builds/${it.id}/cancel`), { kind: "small" }),
      button("Log", () => log.follow(it), { kind: "small" }),
    ] },
  ]);
  let newest;

  function render([template, builds]) {
    setTitle(template.name);
    if (builds.length && newest !== (newest = builds[0].id)) log.follow(builds[0]);
    return [heading(template.name, template.description, hasScope("write") && actions(template, path)), card("Builds", list.show(builds.map((it) => ({ ...it, template })))), builds.length > 0 && log];
  }
  const read = () => Promise.all([requestJson("GET", path, { signal }), requestJson("GET", `${path}/builds`, { signal })]);
  return [backLink("#/templates", "Templates"), asyncContent(signal, read, render, { events: ["template.build", "template.updated"] })];
}

/** For a ready build, shows only the tags that still point to it. A later build may have taken them. */
function outcome(build, template) {
  if (build.error) return build.error.message;
  const tags = Object.keys(template.tags).filter((tag) => template.tags[tag] === build.id);
  if (build.state === "ready") return tags.length ? chips(tags) : muted("No longer tagged");
  return build.state !== "cancelled" && [muted("Will be tagged "), chips(build.tags)];
}

function actions(template, path) {
  const [target] = templateRefs(template);
  function edit() {
    const body = [
      field("Description", input("description", { value: template.description })),
      field("Warm sandboxes", numberInput("pool_size", { value: template.pool_size, step: 1, required: true }), "Sandboxes to start ahead of time. 0 disables the pool."),
    ];
    const submit = (values) => requestJson("PATCH", path, { body: { description: "", ...values } });
    openDialog({ title: `Edit ${template.name}`, body, action: "Save", submit });
  }
  function remove() {
    confirmDialog(`Delete ${template.name}?`, "This also deletes its builds and warm pool. Sandboxes created from it are kept.", "Delete", async () => {
      await requestJson("DELETE", path);
      location.hash = "#/templates";
    });
  }
  return [
    button("Edit", edit, { iconName: "edit" }),
    button("Build again", () => build(template.name), { iconName: "refresh" }),
    button("Delete", remove, { iconName: "trash" }),
    target && button("New sandbox", () => createSandbox(target), { iconName: "plus", kind: "primary" }),
  ];
}

function buildLog(path, signal) {
  const lines = logViewer("Build log");
  const startedAt = muted();
  let controller;
  async function read(id, readSignal) {
    try {
      for await (const batch of streamEvents(`${path}/builds/${id}/logs`, {}, readSignal)) {
        const entries = batch.filter((it) => it.type === "log").map((it) => it.data);
        lines.add(entries.flatMap(({ message, level }) => message.split("\n").map((text) => ({ text, kind: level }))));
      }
    } catch (error) {
      if (!readSignal.aborted) lines.add([{ text: `${error.message} Select Log to reload it.`, kind: "note" }]);
    }
  }
  function follow({ id, created_at }) {
    controller?.abort();
    controller = new AbortController();
    lines.clear();
    setChildren(startedAt, "Started ", timeAgo(created_at));
    read(id, AbortSignal.any([signal, controller.signal]));
  }
  return Object.assign(card("Build log", h("div", { class: "build-log" }, lines), startedAt), { follow });
}
