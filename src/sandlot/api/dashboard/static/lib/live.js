// The one event stream that keeps every page current.

import { sleep } from "./clock.js";
import { stream } from "./stream.js";

// Not "sandbox.*": that has an event for every command.
const OF_SANDBOXES = [
  "created", "create-failed", "starting", "started", "paused", "hibernated", "resumed", "stopped", "failed", "deleting", "deleted",
  "purge", "detached", "attached", "updated", "refreshed", "keepalive", "timeout-set", "claim", "port*",
];
const TYPES = [...OF_SANDBOXES.map((it) => `sandbox.${it}`), "network.*", "template.*", "image.*", "snapshot.*", "volume.*", "key.*", "quota.*"];

/** Fires `status`; `event` for each of the server's; and `sync` at each connection, since some were missed. */
export const live = Object.assign(new EventTarget(), { status: "connecting" });

function setStatus(status) {
  if (status === live.status) return;
  live.status = status;
  live.dispatchEvent(new Event("status"));
}

/** Call `work` for each event whose type starts with one of these. */
export function onEvents(prefixes, signal, work) {
  const listener = ({ detail }) => prefixes.some((it) => detail.type.startsWith(it)) && work(detail);
  live.addEventListener("event", listener, { signal });
}

export function onSync(signal, work) {
  live.addEventListener("sync", () => work(), { signal });
}

/** A browser has six connections to a server for all its tabs, so a hidden tab gives up its streams. */
export async function whileShown(signal, work) {
  while (document.hidden) await new Promise((shown) => document.addEventListener("visibilitychange", shown, { once: true }));
  const hidden = new AbortController();
  document.addEventListener("visibilitychange", () => hidden.abort(), { signal: hidden.signal });
  try {
    await work(AbortSignal.any([hidden.signal, signal ?? []].flat()));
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
    for await (const batch of stream("/events", { type: TYPES }, signal)) {
      if (!open) live.dispatchEvent(new Event("sync"));
      [open, failures] = [true, 0];
      setStatus("live");
      for (const { data } of batch) live.dispatchEvent(new CustomEvent("event", { detail: data }));
    }
    throw new Error("The stream has ended.");
  }
  for (;;) {
    await whileShown(null, listen).catch(() => {
      setStatus("lost");
      return sleep(Math.min(0.5 * 2 ** failures++, 5));
    });
  }
}
