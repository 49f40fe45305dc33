// Toast notifications. They stay visible across page navigation.

import { h } from "../lib/dom.js";
import { icon } from "../lib/icons.js";

export function showNotification(iconName, tone, body, onClose, closeLabel = "Dismiss") {
  const close = h("button", { class: "button ghost square", "aria-label": closeLabel, onclick: onClose }, icon("close"));
  const element = h("div", { class: `toast ${tone}` }, icon(iconName), h("div", {}, body), close);
  document.getElementById("toasts").append(element);
  return element;
}

/** Success toasts disappear after four seconds. Errors stay until dismissed. */
export function toast(text, tone = "good") {
  const element = showNotification(tone === "good" ? "check" : "alert", tone, text, () => element.remove());
  if (tone === "good") setTimeout(() => element.remove(), 4000);
}
