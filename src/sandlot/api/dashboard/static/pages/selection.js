// Row selection and bulk actions for the sandbox table.

import { setChildren, h } from "../lib/dom.js";
import { count, number } from "../lib/format.js";
import { button, iconButton } from "../components/buttons.js";
import { actionsFor, runAction } from "../sandbox/actions.js";

export function createSelection() {
  const ids = new Set();
  const bar = h("div", { class: "selection", role: "group", "aria-label": "Selected sandboxes", hidden: true });
  const selectAll = h("input", { type: "checkbox", "aria-label": "Select this page", onchange: () => setSelected(list.rows, selectAll.checked) });
  let list;
  let rows = [];
  let renderedState = "";

  function setSelected(sandboxes, checked) {
    for (const { id } of sandboxes) ids[checked ? "add" : "delete"](id);
    show();
  }

  function show() {
    const selected = () => rows.filter((it) => ids.has(it.id));
    const selectedOnPage = list.rows.filter((it) => ids.has(it.id)).length;
    for (const box of list.querySelectorAll("tbody [type=checkbox]")) box.checked = ids.has(box.value);
    selectAll.checked = selectedOnPage > 0 && selectedOnPage === list.rows.length;
    selectAll.indeterminate = selectedOnPage > 0 && !selectAll.checked;
    const actions = actionsFor(selected());
    if (renderedState === (renderedState = JSON.stringify([ids.size, rows.length, actions]))) return;
    setChildren(bar, ids.size > 0 && [
      h("strong", {}, `${count(ids.size, "sandbox", "sandboxes")} selected`),
      ids.size < rows.length && button(`Select all ${number(rows.length)}`, () => setSelected(rows, true), { kind: "ghost" }),
      actions.map((it) => button(it.title, () => runAction(it, selected()), { iconName: it.iconName })),
      iconButton("close", "Clear the selection", () => setSelected(rows, false)),
    ]);
    bar.hidden = !ids.size;
  }

  function cell(sandbox) {
    const onchange = (event) => setSelected([sandbox], event.target.checked);
    return h("input", { type: "checkbox", value: sandbox.id, "aria-label": `Select ${sandbox.name}`, onchange });
  }

  return {
    bar,
    column: { title: "Select", class: "select-cell", head: selectAll, cell },
    attach(table) {
      list = table;
      list.addEventListener("shown", show);
    },
    /** Deselects rows that the filter hides, so that a bulk action never deletes a hidden sandbox. */
    restrictTo(matching) {
      const present = new Set((rows = matching).map((it) => it.id));
      for (const id of ids) if (!present.has(id)) ids.delete(id);
      show();
    },
  };
}
