// Empty, loading and error states, and a container that loads its content asynchronously.

import { sleep } from "../lib/time.js";
import { setChildren, h } from "../lib/dom.js";
import { icon } from "../lib/icons.js";
import { onEvents, onConnect } from "../lib/events.js";
import { button } from "./buttons.js";

export function emptyState(iconName, title, text, ...actions) {
  return h("div", { class: "empty" }, icon(iconName), h("strong", {}, title), text && h("p", {}, text), actions);
}

export function errorState(error, retry) {
  const element = emptyState("alert", "Failed to load", error.message, button("Try again", retry));
  element.classList.add("bad");
  element.role = "alert";
  return element;
}

export function skeleton() {
  return h("div", { class: "skeleton", role: "status", "aria-label": "Loading" }, [1, 2, 3, 4].map(() => h("i", {})));
}

/**
 * Returns an element that shows `render(await read())`. It reloads on `reload()`, after a reconnect, and on
 * each event whose type starts with one of `events` and that passes `filter`.
 */
export function asyncContent(signal, read, render, { events = [], filter = () => true } = {}) {
  const element = h("div", { class: "stack" }, skeleton());
  let rendered = null; // the last value as JSON, to skip rendering when nothing changed
  let reloadRequested = false;
  let inFlight = null;

  async function readOnce() {
    try {
      const value = await read();
      if (rendered !== (rendered = JSON.stringify(value))) setChildren(element, render(value));
    } catch (error) {
      if (signal.aborted || (rendered && error.status === 0)) return; // the connection banner already shows this error
      rendered = null;
      setChildren(element, errorState(error, element.reload));
    }
  }
  async function reloadLoop() {
    while (reloadRequested && !signal.aborted) {
      reloadRequested = false;
      await readOnce();
      if (reloadRequested) await sleep(0.3);
    }
  }
  element.reload = () => {
    reloadRequested = true;
    return (inFlight ??= reloadLoop().finally(() => (inFlight = null)));
  };
  onConnect(signal, element.reload);
  onEvents(events, signal, (event) => filter(event) && element.reload());
  element.reload();
  return element;
}
