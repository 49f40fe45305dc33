// A search box. Pressing "/" focuses it.

import { h } from "../lib/dom.js";
import { icon } from "../lib/icons.js";

export function searchBox(label, value, onChange) {
  const attributes = { type: "search", "aria-label": label, placeholder: label, "aria-keyshortcuts": "/", spellcheck: "false", value };
  const input = h("input", { ...attributes, oninput: () => onChange(input.value) });
  return h("div", { class: "search" }, icon("search"), input, h("kbd", { "aria-hidden": "true" }, "/"));
}

addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.closest("input:not([type=checkbox]), textarea, select, dialog")) return;
  const input = document.querySelector(".search input");
  if (input) event.preventDefault();
  input?.focus();
});
