// The ways into a sandbox and out of it, and what was refused on the way out.

import { call } from "../lib/api.js";
import { ago } from "../lib/clock.js";
import { fill, h } from "../lib/dom.js";
import { number, visible } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { may } from "../lib/session.js";
import { card, chip, chips, facts, muted } from "../parts/blocks.js";
import { button, copyable, iconButton } from "../parts/buttons.js";
import { amount, ask, field } from "../parts/dialog.js";
import { empty, loaded } from "../parts/states.js";
import { table } from "../parts/table.js";

const REFUSALS = 200;
const RULES = ["default", "allow", "deny", "precedence", "dns"];

export function networkTab({ id, state, watch, steady, signal }) {
  const policy = h("div", {});
  let latest;
  let named = null; // until they are read
  const show = () => latest && fill(policy, rules(latest, named));
  watch((sandbox) => {
    latest = sandbox;
    show();
    call("GET", "/policies", { signal }).then((found) => (named = found), () => {}).then(show);
  });
  return [
    h("div", { class: "columns two" }, previews(id, state, steady, signal), card("Policy", policy)),
    card("Refused connections", refusals(id, signal)),
  ];
}

function rules({ network, previews }, named) {
  const secretHosts = Object.keys(network.headers);
  return facts({
    Name: named && policyName(network, named),
    Outbound: network.default === "allow" ? "Allowed unless denied" : "Denied unless allowed",
    Allow: network.allow.length > 0 && chips(network.allow),
    Deny: network.deny.length > 0 && chips(network.deny),
    "If both match": network.allow.length > 0 && network.deny.length > 0 && (network.precedence === "allow" ? "Allowed" : "Denied"),
    DNS: network.dns.length > 0 && chips(network.dns),
    "Secret headers": secretHosts.length > 0 && chips(secretHosts),
    Previews: previewAccess(previews),
    Ports: previews.ports === "all" ? "All" : previews.ports.map((it) => it.port).join(", ") || "None",
  });
}

/** A sandbox has a copy of a named policy, and either may have changed since. */
function policyName(network, named) {
  const source = named.find((it) => it.name === network.policy);
  return source && RULES.every((it) => String(source[it]) === String(network[it])) ? source.name : "Custom";
}

function previewAccess({ public: open, ports }) {
  if (ports === "all") return open ? "Public" : "Need a token";
  const publicPorts = ports.filter((it) => it.public ?? open).map((it) => it.port);
  if (!publicPorts.length) return "Need a token";
  return publicPorts.length === ports.length ? "Public" : `Public on ${publicPorts.join(", ")}; the others need a token`;
}

function previews(id, state, steady, signal) {
  if (state !== "running") return card("Previews", empty("globe", "It is not running", "Ports that listen show here while it runs."));
  const linkTo = (port) => call("GET", `/sandboxes/${id}/ports/${port}`, { signal });
  async function read() {
    await steady();
    const byPort = Map.groupBy(await call("GET", `/sandboxes/${id}/listeners`, { signal }), (it) => it.port);
    return [...byPort].map(([port, found]) => ({ port, addresses: found.map((it) => it.address).join(", ") }));
  }
  const list = table("Listening ports", [
    { title: "Port", cell: (it) => h("strong", {}, it.port) },
    { title: "Listens on", class: "main", cell: (it) => h("code", { class: "muted" }, it.addresses) },
    may("exec") && { title: "Actions", class: "tools", cell: ({ port }) =>
      button("Get link", async () => showLink(await linkTo(port)), { kind: "small", label: `Get link to port ${port}` }) },
  ]);
  const none = empty("globe", "Nothing listens yet", "Start a server in the sandbox, and refresh.");
  const ports = loaded(signal, read, (found) => (found.length ? list.show(found) : none));
  async function another() {
    let link;
    const body = field("Port", amount("port", { min: 1, max: 65535, step: 1, required: true }), "Nothing need listen on it yet.");
    if (await ask({ title: "Preview a port", body, action: "Get link", submit: async ({ port }) => (link = await linkTo(port)) })) showLink(link);
  }
  return card("Previews", ports, iconButton("refresh", "Refresh", ports.reload), may("exec") && button("Another port", () => void another(), { kind: "small" }));
}

function showLink({ url, port, public: open }) {
  const body = [
    h("p", {}, open ? "This port is public: anyone who can reach the server can open it." : "The link carries a token. Whoever has it can reach this port."),
    copyable(url, "the link"),
    h("p", {}, h("a", { class: "button", href: url, target: "_blank", rel: "noopener noreferrer" }, icon("outward"), "Open in a new tab")),
  ];
  ask({ title: `Preview of port ${port}`, body });
}

function refusals(id, signal) {
  const where = ({ host, address, port }) => visible([host || address, port].filter(Boolean).join(":"));
  const list = table("Refused connections", [
    { title: "Destination", class: "main", cell: ({ data }) => [h("code", { title: where(data) }, where(data)), data.suppressed > 0 && muted(` after ${number(data.suppressed)} not listed`)] },
    { title: "Protocol", class: "from-m", cell: ({ data }) => muted(data.protocol.toUpperCase()) },
    { title: "Rule", class: "clip", cell: ({ data }) => chip(data.rule) },
    { title: "When", class: "from-s", cell: (it) => muted(ago(it.at)) },
  ]);
  const query = { sandbox: id, type: "network.refused", order: "desc", limit: REFUSALS };
  const none = empty("shield", "Nothing was refused", "A connection that the policy blocks shows here, with its rule.");
  const options = { events: ["network.refused"], concerns: (event) => event.sandbox_id === id };
  return loaded(signal, () => call("GET", "/events", { query, signal }), (found) => (found.length ? list.show(found) : none), options);
}
