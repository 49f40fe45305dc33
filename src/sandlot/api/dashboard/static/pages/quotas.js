// Quotas, for the operator.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { card, muted } from "../parts/blocks.js";
import { button, iconButton } from "../parts/buttons.js";
import { amount, ask, confirmed, field, input, row, select } from "../parts/dialog.js";
import { loaded } from "../parts/states.js";
import { table } from "../parts/table.js";

const LEVELS = { principal: "Principal", org: "Organisation" };

const pathOf = ({ level, name }) => `/quotas/${level}/${encodeURIComponent(name)}`;

export function quotasCard(signal) {
  const limit = (title, name, unit, width) => ({
    title,
    class: `end ${width}`,
    cell: (it) => (it[name] === null ? muted(it.level === "default" ? "No limit" : "Inherited") : number(it[name]) + unit),
  });
  const list = table("Quotas", [
    { title: "For", class: "main", cell: (it) => (it.level === "default" ? "Everyone else" : [muted(`${LEVELS[it.level]} `), h("bdi", { title: it.name }, it.name)]) },
    limit("Ephemeral", "ephemeral", "", ""),
    limit("Persistent", "persistent", "", "from-s"),
    limit("Disk", "disk_gb", " GiB", "from-m"),
    limit("Storage", "storage_gb", " GiB", "from-m"),
    limit("Templates", "templates", "", "from-l"),
    limit("Builds", "builds", "", "from-xl"),
    limit("Images", "image_gb", " GiB", "from-xl"),
    { title: "Actions", class: "tools", cell: (it) => it.level !== "default" && [
      iconButton("edit", `Edit the quota of ${it.name}`, () => edit(it)),
      iconButton("trash", `Remove the quota of ${it.name}`, () => remove(it)),
    ] },
  ]);
  const defaultLast = ([usual, ...entries]) => list.show([...entries, usual]);
  const quotas = loaded(signal, () => call("GET", "/quotas", { signal }), defaultLast, { events: ["quota."] });
  return card("Quotas", quotas, button("Set a quota", () => edit({}), { symbol: "plus", kind: "small" }));
}

export async function editQuotaOf(principal) {
  const entries = await call("GET", "/quotas");
  edit(entries.find((it) => it.level === "principal" && it.name === principal) ?? { level: "principal", name: principal });
}

function edit(entry) {
  const limit = (label, name, step) => field(label, amount(name, { value: entry[name], step, placeholder: "Inherited" }));
  const body = [
    !entry.name && row(field("For", select("level", Object.entries(LEVELS))), field("Name", input("name", { required: true }))),
    row(limit("Ephemeral sandboxes", "ephemeral", 1), limit("Persistent sandboxes", "persistent", 1)),
    row(limit("Disk of each tier (GiB)", "disk_gb", "any"), limit("Snapshots and volumes (GiB)", "storage_gb", "any")),
    row(limit("Templates", "templates", 1), limit("Warm sandboxes", "pool", 1)),
    row(limit("Builds at once", "builds", 1), limit("Pulls at once", "pulls", 1)),
    row(limit("All images (GiB)", "image_gb", "any"), limit("One image (GiB)", "max_image_gb", "any")),
    h("p", { class: "muted" }, "Lowering a quota deletes nothing."),
  ];
  const submit = ({ level = entry.level, name = entry.name, ...limits }) => call("PUT", pathOf({ level, name: name ?? "" }), { body: limits });
  ask({ title: entry.name ? `Quota of ${entry.name}` : "Set a quota", body, action: "Save", submit });
}

function remove(entry) {
  confirmed(`Remove the quota of ${entry.name}?`, "Its limits are inherited from then on.", "Remove", () => call("DELETE", pathOf(entry)));
}
