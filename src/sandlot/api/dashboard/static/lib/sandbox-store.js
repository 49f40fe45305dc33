// A cache of all sandboxes that the key can see. It lists them once, then refetches those named in events.

import { requestJson, send } from "./api.js";
import { sleep } from "./time.js";
import { serverEvents, onEvents, onConnect } from "./events.js";
import { session } from "./session.js";

const PAGE_SIZE = 1000;
const MAX_SINGLE_FETCHES = 25; // above this many changes, one list request is cheaper than a request per sandbox
const REMOVAL_EVENTS = ["sandbox.deleted", "sandbox.purge", "sandbox.detached"];

/** Fires `change`. `sandboxes` is a Map by id, or null before the first list. Entries are replaced, never mutated. */
export const sandboxStore = Object.assign(new EventTarget(), { sandboxes: null, error: null });

const pendingEvents = new Map(); // the latest unprocessed event for each sandbox id
let stale = false;
let refreshing = false;

export function startSandboxSync() {
  onConnect(undefined, reloadSandboxes);
  onEvents(["sandbox.", "network.updated"], undefined, (event) => {
    if (event.sandbox_id) pendingEvents.set(event.sandbox_id, event);
    refresh();
  });
  serverEvents.addEventListener("status", () => serverEvents.status === "lost" && !sandboxStore.sandboxes && reloadSandboxes());
}

export function reloadSandboxes() {
  stale = true;
  refresh();
}

/** Calls `listener` now and after every change. */
export function watchSandboxes(signal, listener) {
  sandboxStore.addEventListener("change", () => listener(), { signal });
  listener();
}

/** Adds a sandbox that this page just created, because its event may not have arrived yet. */
export function addSandbox(sandbox) {
  if (sandboxStore.sandboxes && !sandboxStore.sandboxes.has(sandbox.id)) sandboxStore.sandboxes.set(sandbox.id, sandbox);
}

// Only one refresh runs at a time, so that an older response never overwrites a newer one.
async function refresh() {
  if (refreshing) return;
  refreshing = true;
  while (stale || pendingEvents.size) {
    await sleep(0.03); // debounce: one change often causes several events
    const events = [...pendingEvents.values()];
    const reloadAll = stale || events.length > MAX_SINGLE_FETCHES || !sandboxStore.sandboxes;
    pendingEvents.clear();
    stale = false;
    try {
      if (reloadAll) sandboxStore.sandboxes = await list();
      else await Promise.all(events.map(update));
      sandboxStore.error = null;
    } catch (error) {
      sandboxStore.error = error;
      stale = serverEvents.status === "live"; // if disconnected, reconnecting reloads the list
    }
    sandboxStore.dispatchEvent(new Event("change"));
    await sleep(sandboxStore.error ? 3 : reloadAll ? 0.5 : 0.1);
  }
  refreshing = false;
}

async function list() {
  const found = new Map();
  let cursor = null;
  do {
    const response = await send("GET", "/sandboxes", { query: { all: session.me.operator, limit: PAGE_SIZE, cursor } });
    for (const sandbox of await response.json()) found.set(sandbox.id, sandbox);
    cursor = response.headers.get("x-next-cursor");
  } while (cursor);
  return found;
}

async function update({ type, state, sandbox_id: id }) {
  const { sandboxes } = sandboxStore;
  if (REMOVAL_EVENTS.includes(type)) return sandboxes.delete(id);
  if (state === "deleting") return sandboxes.has(id) && sandboxes.set(id, { ...sandboxes.get(id), state });
  try {
    sandboxes.set(id, await requestJson("GET", `/sandboxes/${id}`));
  } catch (error) {
    if (error.status !== 404) throw error;
    sandboxes.delete(id);
  }
}
