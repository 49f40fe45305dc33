// Modal dialogs and their form fields.

import { setChildren, h } from "../lib/dom.js";
import { button } from "./buttons.js";
import { toast } from "./toasts.js";

let fieldCount = 0;

/** A labelled control. Its `name` should match the API's field, so that a validation error can highlight it. */
export function field(label, control, hint) {
  control.id = `field-${++fieldCount}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, hint && h("small", { id: `${control.id}-hint` }, hint));
}

export const input = (name, attributes = {}) => h("input", { name, autocomplete: "off", spellcheck: "false", ...attributes });
export const numberInput = (name, attributes = {}) => input(name, { type: "number", min: 0, step: "any", ...attributes });
export const textarea = (name, attributes = {}) => h("textarea", { name, rows: 2, spellcheck: "false", ...attributes });
export const fieldRow = (...children) => h("div", { class: "fields" }, children);

/** `options` is a list of `[value, text]` pairs. */
export function select(name, options, selectedValue) {
  return h("select", { name }, options.map(([value, text]) => h("option", { value, selected: value === selectedValue }, text)));
}

/** Returns the form's values by name, with numbers parsed. Empty fields are omitted, so server defaults apply. */
function valuesOf(form) {
  const filled = [...form.elements].filter((it) => it.name && !it.disabled && (it.type === "checkbox" ? it.checked : it.value.trim()));
  return Object.fromEntries(filled.map((it) => [it.name, it.type === "number" ? it.valueAsNumber : it.value.trim()]));
}

/**
 * Opens a form that calls `submit(values)`. It closes on success, and shows the error on failure.
 * Resolves to true if it was submitted. Without `submit`, the dialog only shows information.
 */
export function openDialog({ title, body, action = "Done", danger = false, submit }) {
  const errorMessage = h("p", { class: "form-error", role: "alert" });
  const confirm = h("button", { class: `button ${danger ? "danger" : "primary"}` }, action);
  const cancel = submit && button("Cancel", () => dialog.close());
  const form = h("form", { onsubmit }, h("h2", {}, title), h("div", { class: "dialog-body" }, body), errorMessage, h("div", { class: "actions" }, cancel, confirm));
  const dialog = h("dialog", { "aria-label": title }, form);

  async function onsubmit(event) {
    event.preventDefault();
    if (confirm.ariaBusy) return;
    confirm.ariaBusy = "true";
    setChildren(errorMessage);
    for (const control of form.elements) control.ariaInvalid = null;
    try {
      await submit?.(valuesOf(form));
      dialog.close("done");
    } catch (error) {
      if (!dialog.open) return toast(error.message, "bad");
      setChildren(errorMessage, error.message);
      const invalidField = error.field && form.elements.namedItem(error.field);
      invalidField?.closest("details")?.setAttribute("open", "");
      invalidField?.setAttribute("aria-invalid", "true");
      invalidField?.focus();
    } finally {
      confirm.ariaBusy = null;
    }
  }

  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "done");
    });
  });
}

/** Confirms an action that cannot be undone. Focus starts on Cancel. */
export function confirmDialog(title, text, action, submit = () => {}) {
  return openDialog({ title, body: h("p", {}, text), action, danger: true, submit });
}
