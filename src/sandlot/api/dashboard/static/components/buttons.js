// Buttons. A button is busy until its handler finishes, and shows a toast if the handler throws.

import { h } from "../lib/dom.js";
import { icon } from "../lib/icons.js";
import { toast } from "./toasts.js";

export function button(text, handler, { iconName, kind = "", label } = {}) {
  const attributes = { type: "button", class: `button ${kind}`, "aria-label": label, onclick: withBusyState(handler) };
  return h("button", attributes, iconName && icon(iconName), text);
}

export function iconButton(iconName, label, handler) {
  const attributes = { type: "button", class: "button ghost square", "aria-label": label, title: label };
  return h("button", { ...attributes, onclick: withBusyState(handler) }, icon(iconName));
}

// Uses aria-busy, because `disabled` would drop keyboard focus.
function withBusyState(handler) {
  return async ({ currentTarget: element }) => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    try {
      await handler();
    } catch (error) {
      if (error.name !== "AbortError") toast(error.message, "bad");
    } finally {
      element.ariaBusy = null;
    }
  };
}

/** Text with a copy button. Plain HTTP has no clipboard API, so there the button selects the text instead. */
export function copyable(text, description) {
  const code = h("code", {}, text);
  const copy = iconButton("copy", `Copy ${description}`, async () => {
    if (!navigator.clipboard) return getSelection().selectAllChildren(code);
    await navigator.clipboard.writeText(text);
    copy.replaceChildren(icon("check"));
    setTimeout(() => copy.replaceChildren(icon("copy")), 1500);
  });
  return h("span", { class: "copyable" }, code, copy);
}
