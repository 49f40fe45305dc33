// The Network tab: previews, the egress policy and blocked connections.

import { requestJson } from "../lib/api.js";
import { timeAgo } from "../lib/time.js";
import { setChildren, h } from "../lib/dom.js";
import { number, escapeControls } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { hasScope } from "../lib/session.js";
import { card, chip, chips, definitionList, muted } from "../components/elements.js";
import { button, copyable, iconButton } from "../components/buttons.js";
import { numberInput, openDialog, field } from "../components/dialog.js";
import { emptyState, asyncContent } from "../components/placeholders.js";
import { table } from "../components/table.js";

const MAX_BLOCKED_EVENTS = 200;
const RULES = ["default", "allow", "deny", "precedence", "dns"];

export function networkTab({ id, state, watch, assertStateUnchanged, signal }) {
  const policy = h("div", {});
  let latest;
  let namedPolicies = null; // null until loaded
  const show = () => latest && setChildren(policy, rules(latest, namedPolicies));
  watch((sandbox) => {
    latest = sandbox;
    show();
    requestJson("GET", "/policies", { signal }).then((found) => (namedPolicies = found), () => {}).then(show);
  });
  return [
    h("div", { class: "columns two" }, previews(id, state, assertStateUnchanged, signal), card("Policy", policy)),
    card("Blocked connections", blockedConnections(id, signal)),
  ];
}

function rules({ network, previews }, namedPolicies) {
  const secretHosts = Object.keys(network.headers);
  return definitionList({
    Name: namedPolicies && policyName(network, namedPolicies),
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

/** A sandbox holds a copy of its named policy. If either has changed since, the name is "Custom". */
function policyName(network, namedPolicies) {
  const source = namedPolicies.find((it) => it.name === network.policy);
  return source && RULES.every((it) => String(source[it]) === String(network[it])) ? source.name : "Custom";
}

function previewAccess({ public: open, ports }) {
  if (ports === "all") return open ? "Public" : "Token required";
  const publicPorts = ports.filter((it) => it.public ?? open).map((it) => it.port);
  if (!publicPorts.length) return "Token required";
  return publicPorts.length === ports.length ? "Public" : `Public on ${publicPorts.join(", ")}; the others need a token`;
}

function previews(id, state, assertStateUnchanged, signal) {
  if (state !== "running") return card("Previews", emptyState("globe", "The sandbox is not running", "Listening ports appear here while it runs."));
  const linkTo = (port) => requestJson("GET", `/sandboxes/${id}/ports/${port}`, { signal });
  async function read() {
    await assertStateUnchanged();
    const byPort = Map.groupBy(await requestJson("GET", `/sandboxes/${id}/listeners`, { signal }), (it) => it.port);
    return [...byPort].map(([port, found]) => ({ port, addresses: found.map((it) => it.address).join(", ") }));
  }
  const list = table("Listening ports", [
    { title: "Port", cell: (it) => h("strong", {}, it.port) },
    { title: "Address", class: "main", cell: (it) => h("code", { class: "muted" }, it.addresses) },
    hasScope("exec") && { title: "Actions", class: "row-actions", cell: ({ port }) =>
      button("Get link", async () => showLink(await linkTo(port)), { kind: "small", label: `Get link to port ${port}` }) },
  ]);
  const placeholder = emptyState("globe", "No listening ports", "Start a server in the sandbox, and refresh.");
  const ports = asyncContent(signal, read, (found) => (found.length ? list.show(found) : placeholder));
  async function previewOtherPort() {
    let link;
    const body = field("Port", numberInput("port", { min: 1, max: 65535, step: 1, required: true }), "The port does not have to be listening yet.");
    if (await openDialog({ title: "Preview a port", body, action: "Get link", submit: async ({ port }) => (link = await linkTo(port)) })) showLink(link);
  }
  return card("Previews", ports, iconButton("refresh", "Refresh", ports.reload), hasScope("exec") && button("Another port", () => void previewOtherPort(), { kind: "small" }));
}

function showLink({ url, port, public: open }) {
  const body = [
    h("p", {}, open ? "This port is public: anyone who can reach the server can open it." : "The link contains a token. Anyone who has the link can access this port."),
    copyable(url, "the link"),
    h("p", {}, h("a", { class: "button", href: url, target: "_blank", rel: "noopener noreferrer" }, icon("external"), "Open in a new tab")),
  ];
  openDialog({ title: `Preview of port ${port}`, body });
}

function blockedConnections(id, signal) {
  const destination = ({ host, address, port }) => escapeControls([host || address, port].filter(Boolean).join(":"));
  const list = table("Blocked connections", [
    { title: "Destination", class: "main", cell: ({ data }) => [h("code", { title: destination(data) }, destination(data)), data.suppressed > 0 && muted(` (${number(data.suppressed)} earlier not listed)`)] },
    { title: "Protocol", class: "from-m", cell: ({ data }) => muted(data.protocol.toUpperCase()) },
    { title: "Rule", class: "clip", cell: ({ data }) => chip(data.rule) },
    { title: "When", class: "from-s", cell: (it) => muted(timeAgo(it.at)) },
  ]);
  const query = { sandbox: id, type: "network.refused", order: "desc", limit: MAX_BLOCKED_EVENTS };
  const placeholder = emptyState("shield", "No blocked connections", "Connections that the policy blocks appear here, with the matching rule.");
  const options = { events: ["network.refused"], filter: (event) => event.sandbox_id === id };
  return asyncContent(signal, () => requestJson("GET", "/events", { query, signal }), (found) => (found.length ? list.show(found) : placeholder), options);
}
