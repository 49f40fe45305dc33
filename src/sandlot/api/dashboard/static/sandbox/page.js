// One sandbox: its heading, and the tab that the address names.

import { call } from "../lib/api.js";
import { fill, h, setTitle } from "../lib/dom.js";
import { fleet, relist, watchFleet } from "../lib/fleet.js";
import { capital, tenant } from "../lib/format.js";
import { may, session } from "../lib/session.js";
import { callout, heading, trail } from "../parts/blocks.js";
import { empty, failure, loading } from "../parts/states.js";
import { pageActions, wakeButton } from "./actions.js";
import { filesTab } from "./files.js";
import { logsTab } from "./logs.js";
import { networkTab } from "./network.js";
import { overviewTab } from "./overview.js";
import { terminalTab } from "./terminal.js";
import { stateOf } from "./traits.js";

// `show` is as a page, and also gets `id`, `state`, `watch` and `steady`. It is made anew when the state changes.
// A read can wake a sandbox that has `auto_resume`. So a tab is shown only in `states`, and before it reads
// unasked it awaits `steady()`, since the news of a change may not have come yet.
const TABS = [
  { name: "overview", show: overviewTab },
  { name: "terminal", show: terminalTab, symbol: "terminal", scope: "attach", states: ["running"] },
  { name: "files", show: filesTab, symbol: "folder", states: ["running"] },
  { name: "logs", show: logsTab, symbol: "lines", scope: "exec", states: ["running", "stopped", "failed"] },
  { name: "network", show: networkTab },
];

let keepFocusOnTabs = false;

export function sandboxPage({ signal, path: [id, tabName], query }) {
  const tabs = TABS.filter((it) => !it.scope || may(it.scope));
  const tab = tabs.find((it) => it.name === tabName) ?? tabs[0];
  const link = (it) => h("a", { href: `#/sandboxes/${id}/${it.name}`, "aria-current": it === tab && "page" }, capital(it.name));
  const nav = h("nav", { class: "tabs", "aria-label": "Sandbox", onclick: () => (keepFocusOnTabs = true) }, tabs.map(link));
  const [element, head, panel] = ["loaded grow", "loaded", "loaded grow"].map((kind) => h("div", { class: kind }));
  let shown;
  let stay;

  function watch(show) {
    let last;
    watchFleet(AbortSignal.any([signal, stay.signal]), () => {
      const sandbox = fleet.sandboxes.get(id);
      if (sandbox && last !== (last = sandbox)) show(sandbox);
    });
  }

  function openTab(sandbox) {
    const { state } = sandbox;
    stay?.abort();
    stay = new AbortController();
    const until = AbortSignal.any([signal, stay.signal]);
    async function steady() {
      const now = await call("GET", `/sandboxes/${id}`, { signal: until });
      if (now.state !== state) throw new Error(`It is ${now.state} now.`);
    }
    if (!tab.states || tab.states.includes(state)) return tab.show({ id, state, watch, steady, query, signal: until });
    const title = { creating: "It is starting", deleting: "It is being deleted", failed: "It has failed" }[state] ?? `It is ${state}`;
    return h("div", { class: "card" }, empty(tab.symbol, title, `The ${tab.name} will show here once it runs.`, may("write") && wakeButton(sandbox)));
  }

  watchFleet(signal, () => {
    if (!fleet.sandboxes) return fill(element, fleet.error ? failure(fleet.error, relist) : loading());
    const [before, sandbox] = [shown, (shown = fleet.sandboxes.get(id))];
    if (!sandbox) {
      stay?.abort();
      return fill(element, h("h1", {}, "Not found"), h("div", { class: "card" }, empty("box", "There is no such sandbox", "It was deleted, or it is another tenant's.")));
    }
    if (sandbox === before) return;
    setTitle(sandbox.name);
    const owner = session.me.operator && h("bdi", {}, tenant(sandbox.owner));
    fill(head, heading([sandbox.name, " ", stateOf(sandbox)], owner, may("write") && pageActions(sandbox)), diagnostic(sandbox));
    if (sandbox.state !== before?.state || sandbox.started_at !== before.started_at) fill(panel, openTab(sandbox));
    fill(element, head, nav, panel);
  });
  if (keepFocusOnTabs) queueMicrotask(() => nav.querySelector("[aria-current]").focus());
  keepFocusOnTabs = false;
  return [trail("#/sandboxes", "Sandboxes"), element];
}

function diagnostic({ diagnostic: it, state }) {
  if (!it) return null;
  const [title, ...more] = it.message.split("\n");
  return callout(state === "failed" ? "bad" : "warn", capital(title), more.length > 0 && h("samp", {}, more.join("\n")), it.recommendation);
}
