// The template list page, with the warm pools.

import { requestJson } from "../lib/api.js";
import { timeAgo, poll } from "../lib/time.js";
import { h } from "../lib/dom.js";
import { mebibytes, number } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { hasScope, session } from "../lib/session.js";
import { card, chips, heading, meter, muted, status } from "../components/elements.js";
import { button } from "../components/buttons.js";
import { textarea, openDialog, field, input } from "../components/dialog.js";
import { emptyState, asyncContent } from "../components/placeholders.js";
import { table } from "../components/table.js";
import { createSandbox, templateRefs } from "./create.js";

export function templatesPage({ signal }) {
  const list = table("Templates", [
    { title: "Name", class: "clip", cell: name },
    { title: "Latest build", cell: latestBuild },
    { title: "Description", class: "main from-m", cell: (it) => h("bdi", { class: "muted", title: it.description }, it.description) },
    { title: "Tags", class: "clip from-l", cell: (it) => chips(Object.keys(it.tags)) },
    { title: "Updated", class: "from-l", cell: (it) => it.updated_at && muted(timeAgo(it.updated_at)) },
    hasScope("write") && { title: "Actions", class: "row-actions", cell: createButton },
  ]);
  const templates = asyncContent(signal, () => requestJson("GET", "/templates", { signal }), (found) => list.show(found.toSorted((a, b) => a.builtin - b.builtin)), { events: ["template."] });
  return [
    heading("Templates", "A template is the image and defaults that a sandbox starts from.", hasScope("write") && button("Build a template", () => build(), { iconName: "plus", kind: "primary" })),
    h("div", { class: "card" }, templates),
    card("Warm pools", pools(signal)),
  ];
}

function name(template) {
  if (template.builtin) return template.name;
  return h("a", { class: "row-link", href: `#/templates/${template.id}` }, template.name, icon("right"));
}

function latestBuild({ builtin, latest_build_state: state }) {
  if (builtin) return muted("Built in");
  return state ? status(state) : muted("None");
}

function createButton(template) {
  const [target] = templateRefs(template);
  const label = `New sandbox from ${template.name}`;
  return target && button(h("span", {}, "New", h("span", { class: "from-s" }, " sandbox")), () => createSandbox(target), { kind: "small", label });
}

export function build(name) {
  const body = [
    field("Name", input("name", { required: true, value: name }), "Use name:tag to set a tag."),
    field("Dockerfile", textarea("dockerfile", { rows: 8, required: true, placeholder: "FROM python:3.12-slim\nRUN pip install pandas" }),
      "To copy files in, use sandlot templates build."),
  ];
  async function submit(values) {
    const started = await requestJson("POST", "/templates", { body: values });
    location.hash = `#/templates/${started.template_id}`;
  }
  openDialog({ title: "Build a template", body, action: "Build", submit });
}

function pools(signal) {
  const list = table("Warm pools", [
    { title: "Template", class: "clip", cell: (it) => h("strong", {}, it.template) },
    { title: "Ready", cell: (it) => h("span", { class: "gauge" }, h("span", { class: "from-s" }, meter(`Ready sandboxes of ${it.template}`, it.ready, it.size)), `${it.ready} of ${it.size}`) },
    { title: "State", class: "main wrap", cell: poolState },
    { title: "Disk", class: "end from-m", cell: (it) => muted(mebibytes(it.disk_mb)) },
    { title: "Hits", class: "end from-m", cell: (it) => number(it.hits) },
    { title: "Misses", class: "end from-m", cell: (it) => number(it.misses) },
  ]);
  async function read() {
    const all = session.me.operator ? await requestJson("GET", "/pools", { signal }) : (await requestJson("GET", "/templates", { signal })).map((it) => it.pool);
    return all.filter((it) => it?.size);
  }
  const placeholder = emptyState("clock", "No warm pools", "A warm pool starts sandboxes ahead of time, so that creating one takes milliseconds. Set its size on a template's page.");
  const element = asyncContent(signal, read, (found) => (found.length ? list.show(found) : placeholder), { events: ["template."] });
  poll(5, signal, element.reload);
  return element;
}

function poolState({ error, ready, size }) {
  if (error) return [status("failed", "Not filling"), " ", muted(error)];
  return ready < size ? status("creating", "Filling") : status("ready", "Full");
}
