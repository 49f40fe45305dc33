// The usage page: a tenant's usage and quota. The operator first sees a table of all tenants.

import { requestJson } from "../lib/api.js";
import { setChildren, h } from "../lib/dom.js";
import { sandboxStore, reloadSandboxes, watchSandboxes } from "../lib/sandbox-store.js";
import { mebibytes, number, tenant } from "../lib/format.js";
import { session } from "../lib/session.js";
import { callout, card, heading, meter, muted, toneOf, backLink } from "../components/elements.js";
import { button } from "../components/buttons.js";
import { emptyState, errorState, asyncContent, skeleton } from "../components/placeholders.js";
import { table } from "../components/table.js";
import { editQuotaOf, quotasCard } from "./quotas.js";

const RESOURCES = {
  ephemeral_sandboxes: "Ephemeral sandboxes",
  ephemeral_disk_gb: "Ephemeral disk",
  persistent_sandboxes: "Persistent sandboxes",
  persistent_disk_gb: "Persistent disk",
  storage_gb: "Snapshots and volumes",
  templates: "Templates",
  image_gb: "Images and builds",
};

export function usageLink({ principal, org }) {
  const name = tenant({ principal, org });
  return h("a", { href: `#/usage?${new URLSearchParams({ principal, org })}`, title: name }, h("bdi", {}, name));
}

export function usagePage({ signal, query }) {
  if (!session.me.operator) return [heading("Usage", "Your resource usage and quota."), usageOf(session.me, signal)];
  if (!query.get("principal")) return [heading("Usage", "Select a tenant to see its usage and quota."), allTenants(signal), quotasCard(signal)];
  const owner = { principal: query.get("principal"), org: query.get("org") ?? "" };
  const edit = !owner.principal.startsWith("@") && button("Set quota", () => editQuotaOf(owner.principal), { iconName: "edit" });
  return [backLink("#/usage", "Usage"), heading(h("bdi", {}, tenant(owner)), null, edit), usageOf(owner, signal)];
}

function stats(sandboxes, running, cpu, memory) {
  const entries = [["Sandboxes", number(sandboxes)], ["Running", number(running)], ["CPUs allocated", number(cpu)], ["Memory allocated", mebibytes(memory)]];
  return h("dl", { class: "card stats" }, entries.map(([term, value]) => h("div", {}, h("dt", {}, term), h("dd", {}, value))));
}

function usageOf({ principal, org }, signal) {
  const list = table("Quota", [
    { title: "Resource", cell: (it) => RESOURCES[it.resource] ?? it.resource },
    { title: "Share", class: "main", cell: (it) => meter(RESOURCES[it.resource] ?? it.resource, it.used, it.limit, toneOf(it.status)) },
    { title: "Used", class: "end", cell: used },
  ]);
  const render = (usage) => [
    usage.next_steps.map((it) => callout(usage.status === "warning" ? "warn" : "bad", it.message)),
    stats(Object.values(usage.sandboxes).reduce((a, b) => a + b) - usage.sandboxes.detached, usage.sandboxes.running, usage.cpu, usage.memory_mb),
    card("Quota", list.show(usage.checks)),
  ];
  const filter = (event) => event.type.startsWith("quota.") || event.owner.principal === principal;
  return asyncContent(signal, () => requestJson("GET", "/usage", { query: { principal, org }, signal }), render, { events: ["sandbox.", "quota.", "template.", "image.", "snapshot.", "volume."], filter });
}

function used(check) {
  const unit = check.resource.endsWith("_gb") ? " GiB" : "";
  return [number(check.used), muted(check.limit === null ? `${unit}, no limit` : ` of ${number(check.limit)}${unit}`)];
}

function allTenants(signal) {
  const element = h("div", { class: "stack" });
  const total = (title, name, format, width = "") => ({ title, class: `end ${width}`, sort: (it) => it[name], cell: (it) => format(it[name]) });
  const list = table("Tenants", [
    { title: "Tenant", class: "main", sort: tenant, cell: usageLink },
    total("Sandboxes", "sandboxes", number),
    total("Running", "running", number, "from-s"),
    total("CPUs", "cpu", number, "from-m"),
    total("Memory", "memory", mebibytes, "from-m"),
    total("Disk", "disk", mebibytes, "from-m"),
  ], { by: "Sandboxes", descending: true });
  const placeholder = emptyState("gauge", "Nothing is in use", "Tenants appear here when they have a sandbox.");
  const container = h("div", {});
  const tenantsCard = card("Tenants", container);
  watchSandboxes(signal, () => {
    if (!sandboxStore.sandboxes) return setChildren(element, sandboxStore.error ? errorState(sandboxStore.error, reloadSandboxes) : skeleton());
    const all = [...sandboxStore.sandboxes.values()];
    const byOwner = Map.groupBy(all, ({ owner }) => JSON.stringify([owner.principal, owner.org]));
    const overall = totals(all);
    setChildren(container, all.length ? list.show([...byOwner.values()].map((owned) => ({ ...owned[0].owner, ...totals(owned) }))) : placeholder);
    setChildren(element, stats(overall.sandboxes, overall.running, overall.cpu, overall.memory), tenantsCard);
  });
  return element;
}

function totals(sandboxes) {
  const sum = (items, name) => items.reduce((total, it) => total + it[name], 0);
  const active = sandboxes.filter((it) => ["running", "paused"].includes(it.state));
  const running = active.filter((it) => it.state === "running").length;
  return { sandboxes: sandboxes.length, running, cpu: sum(active, "cpu"), memory: sum(active, "memory_mb"), disk: 1024 * sum(sandboxes, "disk_gb") };
}
