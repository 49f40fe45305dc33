// What a tenant has, against its quota. The operator starts from a table of all tenants.

import { call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { fleet, relist, watchFleet } from "../lib/fleet.js";
import { mebibytes, number, tenant } from "../lib/format.js";
import { session } from "../lib/session.js";
import { callout, card, heading, meter, muted, toneOf, trail } from "../parts/blocks.js";
import { button } from "../parts/buttons.js";
import { empty, failure, loaded, loading } from "../parts/states.js";
import { table } from "../parts/table.js";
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
  if (!session.me.operator) return [heading("Usage", "What you have, against your quota."), usageOf(session.me, signal)];
  if (!query.get("principal")) return [heading("Usage", "Choose a tenant to see it against its quota."), everyone(signal), quotasCard(signal)];
  const owner = { principal: query.get("principal"), org: query.get("org") ?? "" };
  const edit = !owner.principal.startsWith("@") && button("Set quota", () => editQuotaOf(owner.principal), { symbol: "edit" });
  return [trail("#/usage", "Usage"), heading(h("bdi", {}, tenant(owner)), null, edit), usageOf(owner, signal)];
}

function figures(sandboxes, running, cpu, memory) {
  const entries = [["Sandboxes", number(sandboxes)], ["Running", number(running)], ["CPUs allotted", number(cpu)], ["Memory allotted", mebibytes(memory)]];
  return h("dl", { class: "card figures" }, entries.map(([term, value]) => h("div", {}, h("dt", {}, term), h("dd", {}, value))));
}

function usageOf({ principal, org }, signal) {
  const list = table("Quota", [
    { title: "Resource", cell: (it) => RESOURCES[it.resource] ?? it.resource },
    { title: "Share", class: "main", cell: (it) => meter(RESOURCES[it.resource] ?? it.resource, it.used, it.limit, toneOf(it.status)) },
    { title: "Used", class: "end", cell: used },
  ]);
  const render = (usage) => [
    usage.next_steps.map((it) => callout(usage.status === "warning" ? "warn" : "bad", it.message)),
    figures(Object.values(usage.sandboxes).reduce((a, b) => a + b) - usage.sandboxes.detached, usage.sandboxes.running, usage.cpu, usage.memory_mb),
    card("Quota", list.show(usage.checks)),
  ];
  const concerns = (event) => event.type.startsWith("quota.") || event.owner.principal === principal;
  return loaded(signal, () => call("GET", "/usage", { query: { principal, org }, signal }), render, { events: ["sandbox.", "quota.", "template.", "image.", "snapshot.", "volume."], concerns });
}

function used(check) {
  const unit = check.resource.endsWith("_gb") ? " GiB" : "";
  return [number(check.used), muted(check.limit === null ? `${unit}, no limit` : ` of ${number(check.limit)}${unit}`)];
}

function everyone(signal) {
  const element = h("div", { class: "loaded" });
  const total = (title, name, spell, width = "") => ({ title, class: `end ${width}`, sort: (it) => it[name], cell: (it) => spell(it[name]) });
  const list = table("Tenants", [
    { title: "Tenant", class: "main", sort: tenant, cell: usageLink },
    total("Sandboxes", "sandboxes", number),
    total("Running", "running", number, "from-s"),
    total("CPUs", "cpu", number, "from-m"),
    total("Memory", "memory", mebibytes, "from-m"),
    total("Disk", "disk", mebibytes, "from-m"),
  ], { by: "Sandboxes", descending: true });
  const none = empty("gauge", "Nothing is in use", "Tenants appear here when they have a sandbox.");
  const holder = h("div", {});
  const tenantsCard = card("Tenants", holder);
  watchFleet(signal, () => {
    if (!fleet.sandboxes) return fill(element, fleet.error ? failure(fleet.error, relist) : loading());
    const all = [...fleet.sandboxes.values()];
    const byOwner = Map.groupBy(all, ({ owner }) => JSON.stringify([owner.principal, owner.org]));
    const whole = totals(all);
    fill(holder, all.length ? list.show([...byOwner.values()].map((own) => ({ ...own[0].owner, ...totals(own) }))) : none);
    fill(element, figures(whole.sandboxes, whole.running, whole.cpu, whole.memory), tenantsCard);
  });
  return element;
}

function totals(sandboxes) {
  const sum = (some, name) => some.reduce((total, it) => total + it[name], 0);
  const awake = sandboxes.filter((it) => ["running", "paused"].includes(it.state));
  const running = awake.filter((it) => it.state === "running").length;
  return { sandboxes: sandboxes.length, running, cpu: sum(awake, "cpu"), memory: sum(awake, "memory_mb"), disk: 1024 * sum(sandboxes, "disk_gb") };
}
