// The API keys page. Operator only.

import { requestJson } from "../lib/api.js";
import { timeAgo } from "../lib/time.js";
import { h } from "../lib/dom.js";
import { tenant } from "../lib/format.js";
import { chips, heading, muted } from "../components/elements.js";
import { button, copyable } from "../components/buttons.js";
import { openDialog, confirmDialog, field, input, fieldRow } from "../components/dialog.js";
import { emptyState, asyncContent } from "../components/placeholders.js";
import { table } from "../components/table.js";
import { usageLink } from "./usage.js";

const SCOPES = {
  read: "See sandboxes, files, events and usage",
  write: "Create, change and delete; write files",
  exec: "Run commands, read logs, access ports",
  attach: "Open terminals",
};

export function keysPage({ signal }) {
  const list = table("Keys", [
    { title: "Tenant", class: "clip", sort: tenant, cell: usageLink },
    { title: "Note", class: "main", sort: (it) => it.name, cell: (it) => h("bdi", { title: it.name }, it.name) },
    { title: "Scopes", class: "from-m", cell: (it) => chips(Object.keys(SCOPES).filter((scope) => it.scopes.includes(`${scope}:sandbox`))) },
    { title: "ID", class: "from-l", cell: (it) => h("code", { class: "muted" }, it.id) },
    { title: "Created", class: "from-s", sort: (it) => Date.parse(it.created_at), cell: (it) => muted(timeAgo(it.created_at)) },
    { title: "Actions", class: "row-actions", cell: (it) => button("Revoke", () => void revoke(it), { kind: "small", label: `Revoke ${it.id}` }) },
  ], { by: "Created", descending: true });
  const placeholder = emptyState("key", "No keys yet", "A key lets a person or program create their own sandboxes, within a quota.");
  const keys = asyncContent(signal, () => requestJson("GET", "/keys", { signal }), (found) => (found.length ? list.show(found) : placeholder), { events: ["key."] });
  return [
    heading("Keys", "Each key belongs to a tenant. Tenants see only their own sandboxes.", button("New key", () => void create(), { iconName: "plus", kind: "primary" })),
    h("div", { class: "card" }, keys),
  ];
}

async function create() {
  let created;
  const choice = ([scope, text]) => h("label", { class: "choice" }, input(scope, { type: "checkbox", checked: true }), h("code", {}, scope), muted(text));
  const body = [
    fieldRow(field("Principal", input("principal", { required: true, placeholder: "ci" })), field("Organization", input("org", { placeholder: "Optional" }))),
    field("Note", input("name", { placeholder: "What it is for" })),
    h("fieldset", {}, h("legend", {}, "Scopes"), Object.entries(SCOPES).map(choice)),
  ];
  async function submit({ principal, org, name, ...checked }) {
    const scopes = Object.keys(checked).map((scope) => `${scope}:sandbox`);
    if (!scopes.length) throw new Error("Choose at least one scope.");
    created = await requestJson("POST", "/keys", { body: { principal, org, name, scopes } });
  }
  if (await openDialog({ title: "New key", body, action: "Create", submit })) {
    openDialog({ title: "Copy the key now", body: [h("p", {}, "The key will not be shown again."), copyable(created.key, "the key")] });
  }
}

function revoke(key) {
  const text = `Requests that use ${key.id} will be rejected. The tenant's sandboxes are not deleted.`;
  return confirmDialog(`Revoke this key of ${tenant(key)}?`, text, "Revoke", () => requestJson("DELETE", `/keys/${key.id}`));
}
