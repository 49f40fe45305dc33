// The sandbox detail page: its heading, and the tab that the URL selects.

import { requestJson } from "../lib/api.js";
import { setChildren, h, setTitle } from "../lib/dom.js";
import { sandboxStore, reloadSandboxes, watchSandboxes } from "../lib/sandbox-store.js";
import { capitalize, tenant } from "../lib/format.js";
import { hasScope, session } from "../lib/session.js";
import { callout, heading, backLink } from "../components/elements.js";
import { emptyState, errorState, skeleton } from "../components/placeholders.js";
import { pageActions, resumeButton } from "./actions.js";
import { filesTab } from "./files.js";
import { logsTab } from "./logs.js";
import { networkTab } from "./network.js";
import { overviewTab } from "./overview.js";
import { terminalTab } from "./terminal.js";
import { stateBadge } from "./summary.js";

// `show` works like a page function, and also receives `id`, `state`, `watch` and `assertStateUnchanged`.
// It is called again whenever the sandbox's state changes.
// A read can resume a sandbox that has `auto_resume`. So a tab is shown only in its `states`, and must await
// `assertStateUnchanged()` before any automatic read, because the event for a state change may not have arrived yet.
const TABS = [
  { name: "overview", show: overviewTab },
  { name: "terminal", show: terminalTab, iconName: "terminal", scope: "attach", states: ["running"] },
  { name: "files", show: filesTab, iconName: "folder", states: ["running"] },
  { name: "logs", show: logsTab, iconName: "lines", scope: "exec", states: ["running", "stopped", "failed"] },
  { name: "network", show: networkTab },
];

let keepFocusOnTabs = false;

export function sandboxPage({ signal, path: [id, tabName], query }) {
  const tabs = TABS.filter((it) => !it.scope || hasScope(it.scope));
  const tab = tabs.find((it) => it.name === tabName) ?? tabs[0];
  const link = (it) => h("a", { href: `#/sandboxes/${id}/${it.name}`, "aria-current": it === tab && "page" }, capitalize(it.name));
  const nav = h("nav", { class: "tabs", "aria-label": "Sandbox", onclick: () => (keepFocusOnTabs = true) }, tabs.map(link));
  const [element, head, panel] = ["stack grow", "stack", "stack grow"].map((kind) => h("div", { class: kind }));
  let shown;
  let tabController;

  function watch(show) {
    let last;
    watchSandboxes(AbortSignal.any([signal, tabController.signal]), () => {
      const sandbox = sandboxStore.sandboxes.get(id);
      if (sandbox && last !== (last = sandbox)) show(sandbox);
    });
  }

  function openTab(sandbox) {
    const { state } = sandbox;
    tabController?.abort();
    tabController = new AbortController();
    const tabSignal = AbortSignal.any([signal, tabController.signal]);
    async function assertStateUnchanged() {
      const current = await requestJson("GET", `/sandboxes/${id}`, { signal: tabSignal });
      if (current.state !== state) throw new Error(`The sandbox is now ${current.state}.`);
    }
    if (!tab.states || tab.states.includes(state)) return tab.show({ id, state, watch, assertStateUnchanged, query, signal: tabSignal });
    const title = `The sandbox ${{ creating: "is starting", deleting: "is being deleted", failed: "has failed" }[state] ?? `is ${state}`}`;
    return h("div", { class: "card" }, emptyState(tab.iconName, title, `The ${tab.name} tab is available while it runs.`, hasScope("write") && resumeButton(sandbox)));
  }

  watchSandboxes(signal, () => {
    if (!sandboxStore.sandboxes) return setChildren(element, sandboxStore.error ? errorState(sandboxStore.error, reloadSandboxes) : skeleton());
    const [before, sandbox] = [shown, (shown = sandboxStore.sandboxes.get(id))];
    if (!sandbox) {
      tabController?.abort();
      return setChildren(element, h("h1", {}, "Not found"), h("div", { class: "card" }, emptyState("box", "Sandbox not found", "It was deleted, or it belongs to another tenant.")));
    }
    if (sandbox === before) return;
    setTitle(sandbox.name);
    const owner = session.me.operator && h("bdi", {}, tenant(sandbox.owner));
    setChildren(head, heading([sandbox.name, " ", stateBadge(sandbox)], owner, hasScope("write") && pageActions(sandbox)), diagnosticCallout(sandbox));
    if (sandbox.state !== before?.state || sandbox.started_at !== before.started_at) setChildren(panel, openTab(sandbox));
    setChildren(element, head, nav, panel);
  });
  if (keepFocusOnTabs) queueMicrotask(() => nav.querySelector("[aria-current]").focus());
  keepFocusOnTabs = false;
  return [backLink("#/sandboxes", "Sandboxes"), element];
}

function diagnosticCallout({ diagnostic, state }) {
  if (!diagnostic) return null;
  const [title, ...more] = diagnostic.message.split("\n");
  return callout(state === "failed" ? "bad" : "warn", capitalize(title), more.length > 0 && h("samp", {}, more.join("\n")), diagnostic.recommendation);
}
