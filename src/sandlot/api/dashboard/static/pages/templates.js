// Templates, and the warm pools that are kept of them.

import { call } from "../lib/api.js";
import { ago, every } from "../lib/clock.js";
import { h } from "../lib/dom.js";
import { mebibytes, number } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { may, session } from "../lib/session.js";
import { card, chips, heading, meter, muted, status } from "../parts/blocks.js";
import { button } from "../parts/buttons.js";
import { area, ask, field, input } from "../parts/dialog.js";
import { empty, loaded } from "../parts/states.js";
import { table } from "../parts/table.js";
import { createSandbox, targetsOf } from "./create.js";

export function templatesPage({ signal }) {
  const list = table("Templates", [
    { title: "Name", class: "clip", cell: name },
    { title: "Latest build", cell: latestBuild },
    { title: "Description", class: "main from-m", cell: (it) => h("bdi", { class: "muted", title: it.description }, it.description) },
    { title: "Tags", class: "clip from-l", cell: (it) => chips(Object.keys(it.tags)) },
    { title: "Updated", class: "from-l", cell: (it) => it.updated_at && muted(ago(it.updated_at)) },
    may("write") && { title: "Actions", class: "tools", cell: use },
  ]);
  const templates = loaded(signal, () => call("GET", "/templates", { signal }), (found) => list.show(found.toSorted((a, b) => a.builtin - b.builtin)), { events: ["template."] });
  return [
    heading("Templates", "What a sandbox starts from.", may("write") && button("Build a template", () => build(), { symbol: "plus", kind: "primary" })),
    h("div", { class: "card" }, templates),
    card("Warm pools", pools(signal)),
  ];
}

function name(template) {
  if (template.builtin) return template.name;
  return h("a", { class: "opens", href: `#/templates/${template.id}` }, template.name, icon("right"));
}

function latestBuild({ builtin, latest_build_state: state }) {
  if (builtin) return muted("Built in");
  return state ? status(state) : muted("None");
}

function use(template) {
  const [target] = targetsOf(template);
  const label = `New sandbox from ${template.name}`;
  return target && button(h("span", {}, "New", h("span", { class: "from-s" }, " sandbox")), () => createSandbox(target), { kind: "small", label });
}

export function build(name) {
  const body = [
    field("Name", input("name", { required: true, value: name }), "It may end in :tag."),
    field("Dockerfile", area("dockerfile", { rows: 8, required: true, placeholder: "FROM python:3.12-slim\nRUN pip install pandas" }),
      "To copy files in, use sandlot templates build."),
  ];
  async function submit(values) {
    const started = await call("POST", "/templates", { body: values });
    location.hash = `#/templates/${started.template_id}`;
  }
  ask({ title: "Build a template", body, action: "Build", submit });
}

function pools(signal) {
  const list = table("Warm pools", [
    { title: "Template", class: "clip", cell: (it) => h("strong", {}, it.template) },
    { title: "Ready", cell: (it) => h("span", { class: "gauge" }, h("span", { class: "from-s" }, meter(`Ready of ${it.template}`, it.ready, it.size)), `${it.ready} of ${it.size}`) },
    { title: "State", class: "main wrap", cell: poolState },
    { title: "Disk", class: "end from-m", cell: (it) => muted(mebibytes(it.disk_mb)) },
    { title: "Hits", class: "end from-m", cell: (it) => number(it.hits) },
    { title: "Misses", class: "end from-m", cell: (it) => number(it.misses) },
  ]);
  async function read() {
    const all = session.me.operator ? await call("GET", "/pools", { signal }) : (await call("GET", "/templates", { signal })).map((it) => it.pool);
    return all.filter((it) => it?.size);
  }
  const none = empty("clock", "No warm pools", "A pool keeps sandboxes of a template booted, so that a create takes milliseconds. Set one on a template's page.");
  const element = loaded(signal, read, (found) => (found.length ? list.show(found) : none), { events: ["template."] });
  every(5, signal, element.reload);
  return element;
}

function poolState({ error, ready, size }) {
  if (error) return [status("failed", "Not filling"), " ", muted(error)];
  return ready < size ? status("creating", "Filling") : status("ready", "Full");
}
