// The quota table and its edit dialog. Operator only.

import { requestJson } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { card, muted } from "../components/elements.js";
import { button, iconButton } from "../components/buttons.js";
import { numberInput, openDialog, confirmDialog, field, input, fieldRow, select } from "../components/dialog.js";
import { asyncContent } from "../components/placeholders.js";
import { table } from "../components/table.js";

const LEVELS = { principal: "Principal", org: "Organization" };

const pathOf = ({ level, name }) => `/quotas/${level}/${encodeURIComponent(name)}`;

export function quotasCard(signal) {
  const limit = (title, name, unit, width) => ({
    title,
    class: `end ${width}`,
    cell: (it) => (it[name] === null ? muted(it.level === "default" ? "No limit" : "Inherited") : number(it[name]) + unit),
  });
  const list = table("Quotas", [
    { title: "Applies to", class: "main", cell: (it) => (it.level === "default" ? "Everyone else" : [muted(`${LEVELS[it.level]} `), h("bdi", { title: it.name }, it.name)]) },
    limit("Ephemeral", "ephemeral", "", ""),
    limit("Persistent", "persistent", "", "from-s"),
    limit("Disk", "disk_gb", " GiB", "from-m"),
    limit("Storage", "storage_gb", " GiB", "from-m"),
    limit("Templates", "templates", "", "from-l"),
    limit("Builds", "builds", "", "from-xl"),
    limit("Images", "image_gb", " GiB", "from-xl"),
    { title: "Actions", class: "row-actions", cell: (it) => it.level !== "default" && [
      iconButton("edit", `Edit the quota of ${it.name}`, () => edit(it)),
      iconButton("trash", `Remove the quota of ${it.name}`, () => remove(it)),
    ] },
  ]);
  const defaultLast = ([defaults, ...entries]) => list.show([...entries, defaults]);
  const quotas = asyncContent(signal, () => requestJson("GET", "/quotas", { signal }), defaultLast, { events: ["quota."] });
  return card("Quotas", quotas, button("Set a quota", () => edit({}), { iconName: "plus", kind: "small" }));
}

export async function editQuotaOf(principal) {
  const entries = await requestJson("GET", "/quotas");
  edit(entries.find((it) => it.level === "principal" && it.name === principal) ?? { level: "principal", name: principal });
}

function edit(entry) {
  const limit = (label, name, step) => field(label, numberInput(name, { value: entry[name], step, placeholder: "Inherited" }));
  const body = [
    !entry.name && fieldRow(field("Applies to", select("level", Object.entries(LEVELS))), field("Name", input("name", { required: true }))),
    fieldRow(limit("Ephemeral sandboxes", "ephemeral", 1), limit("Persistent sandboxes", "persistent", 1)),
    fieldRow(limit("Disk per tier (GiB)", "disk_gb", "any"), limit("Snapshots and volumes (GiB)", "storage_gb", "any")),
    fieldRow(limit("Templates", "templates", 1), limit("Warm sandboxes", "pool", 1)),
    fieldRow(limit("Concurrent builds", "builds", 1), limit("Concurrent pulls", "pulls", 1)),
    fieldRow(limit("All images (GiB)", "image_gb", "any"), limit("One image (GiB)", "max_image_gb", "any")),
    h("p", { class: "muted" }, "Lowering a quota deletes nothing."),
  ];
  const submit = ({ level = entry.level, name = entry.name, ...limits }) => requestJson("PUT", pathOf({ level, name: name ?? "" }), { body: limits });
  openDialog({ title: entry.name ? `Quota of ${entry.name}` : "Set a quota", body, action: "Save", submit });
}

function remove(entry) {
  confirmDialog(`Remove the quota of ${entry.name}?`, "The inherited limits will apply instead.", "Remove", () => requestJson("DELETE", pathOf(entry)));
}
