// A sortable, paginated table.

import { setChildren, h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { iconButton } from "./buttons.js";

const PAGE_SIZE = 100;
const COLLATOR = new Intl.Collator(undefined, { numeric: true });
const compare = (a, b) => (typeof a === "string" ? COLLATOR.compare(a, b) : a < b ? -1 : +(a > b));

/**
 * Each column is `{title, cell, sort?, head?, class?}`, or false to omit it. `order` is `{by, descending}`, where
 * `by` is a column title. `show(rows)` caches rows by object identity, and renders only new objects.
 */
export function table(label, allColumns, order = {}) {
  const columns = allColumns.filter(Boolean);
  const rowCache = new WeakMap();
  const heads = columns.map(head);
  const body = h("tbody", { onkeydown: moveByArrows });
  const range = h("span", { "aria-live": "polite" });
  const changePage = (offset) => () => {
    page += offset;
    show(rows);
    element.scrollIntoView({ block: "nearest" });
  };
  const [back, forward] = [iconButton("left", "Previous page", changePage(-1)), iconButton("right", "Next page", changePage(1))];
  const pager = h("div", { class: "pager" }, range, back, forward);
  const element = h("div", { class: "table" }, h("table", { "aria-label": label }, h("thead", {}, h("tr", {}, heads)), body), pager);
  let rows = [];
  let page = 0;

  function head(column) {
    function sort() {
      Object.assign(order, { descending: order.by === column.title && !order.descending, by: column.title });
      show(rows, { resetPage: true });
    }
    const text = column.class?.includes("row-actions") ? h("span", { class: "visually-hidden" }, column.title) : column.title;
    return h("th", { scope: "col", class: column.class }, column.head ?? (column.sort ? h("button", { onclick: sort }, text) : text));
  }

  function renderRow(row) {
    if (!rowCache.has(row)) rowCache.set(row, h("tr", {}, columns.map((it) => h("td", { class: it.class }, it.cell(row)))));
    return rowCache.get(row);
  }

  function show(newRows, { resetPage = false } = {}) {
    const sortColumn = columns.find((it) => it.title === order.by);
    const sign = order.descending ? -1 : 1;
    rows = sortColumn ? newRows.toSorted((a, b) => sign * compare(sortColumn.sort(a), sortColumn.sort(b))) : newRows;
    heads.forEach((it, index) => (it.ariaSort = columns[index] !== sortColumn ? null : order.descending ? "descending" : "ascending"));
    const last = Math.max(0, Math.ceil(rows.length / PAGE_SIZE) - 1);
    page = resetPage ? 0 : Math.max(0, Math.min(page, last));
    element.rows = rows.slice(page * PAGE_SIZE, (page + 1) * PAGE_SIZE);
    setChildren(body, element.rows.map(renderRow));
    pager.hidden = !last;
    setChildren(range, `${number(page * PAGE_SIZE + 1)}–${number(page * PAGE_SIZE + element.rows.length)} of ${number(rows.length)}`);
    [back.ariaDisabled, forward.ariaDisabled] = [page === 0, page === last];
    element.dispatchEvent(new Event("shown"));
    return element;
  }

  return Object.assign(element, { show, rows: [] });
}

function moveByArrows(event) {
  const cell = event.target.closest("td");
  const sibling = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" }[event.key];
  const next = sibling && cell?.parentElement[sibling]?.cells[cell.cellIndex].querySelector("a, button, input");
  if (!next) return;
  event.preventDefault();
  next.focus();
}
