// The shared server event stream that keeps every page up to date.

import { sleep } from "./time.js";
import { streamEvents } from "./sse.js";

// Listed one by one, because "sandbox.*" also includes an event for every command.
const SANDBOX_EVENTS = [
  "created", "create-failed", "starting", "started", "paused", "hibernated", "resumed", "stopped", "failed", "deleting", "deleted",
  "purge", "detached", "attached", "updated", "refreshed", "keepalive", "timeout-set", "claim", "port*",
];
const TYPES = [...SANDBOX_EVENTS.map((it) => `sandbox.${it}`), "network.*", "template.*", "image.*", "snapshot.*", "volume.*", "key.*", "quota.*"];

/** Fires `status` when the connection changes, `event` for each server event, and `sync` on every connect. */
export const serverEvents = Object.assign(new EventTarget(), { status: "connecting" });

function setStatus(status) {
  if (status === serverEvents.status) return;
  serverEvents.status = status;
  serverEvents.dispatchEvent(new Event("status"));
}

/** Calls `callback` for each event whose type starts with one of `prefixes`. */
export function onEvents(prefixes, signal, callback) {
  const listener = ({ detail }) => prefixes.some((it) => detail.type.startsWith(it)) && callback(detail);
  serverEvents.addEventListener("event", listener, { signal });
}

/** Calls `callback` on every connect, so that it can reload what it missed while disconnected. */
export function onConnect(signal, callback) {
  serverEvents.addEventListener("sync", () => callback(), { signal });
}

/**
 * Runs `callback` once the tab is visible, and aborts it when the tab is hidden.
 * Browsers allow only six connections per server across all tabs, so hidden tabs must close their streams.
 */
export async function whileVisible(signal, callback) {
  while (document.hidden) await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
  const hidden = new AbortController();
  document.addEventListener("visibilitychange", () => hidden.abort(), { signal: hidden.signal });
  try {
    await callback(AbortSignal.any([hidden.signal, signal ?? []].flat()));
  } catch (error) {
    if (!hidden.signal.aborted) throw error;
  } finally {
    hidden.abort();
  }
}

export async function connect() {
  let failures = 0;
  async function listen(signal) {
    let open = false;
    for await (const batch of streamEvents("/events", { type: TYPES }, signal)) {
      if (!open) serverEvents.dispatchEvent(new Event("sync"));
      [open, failures] = [true, 0];
      setStatus("live");
      for (const { data } of batch) serverEvents.dispatchEvent(new CustomEvent("event", { detail: data }));
    }
    throw new Error("The stream has ended.");
  }
  for (;;) {
    await whileVisible(null, listen).catch(() => {
      setStatus("lost");
      return sleep(Math.min(0.5 * 2 ** failures++, 5));
    });
  }
}
