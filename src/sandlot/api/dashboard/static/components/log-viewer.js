// A log viewer. It scrolls to new lines unless the user has scrolled up.

import { h } from "../lib/dom.js";
import { stripTerminalCodes } from "../lib/format.js";

const MAX_LINES = 5000;

export function logViewer(label) {
  const element = h("div", { class: "log-viewer", role: "log", "aria-live": "off", "aria-label": label, tabindex: 0 });
  let filterText = "";
  let pending = [];
  const applyFilter = (line) => (line.hidden = !line.textContent.toLowerCase().includes(filterText));

  function flush() {
    const atEnd = element.scrollHeight - element.scrollTop - element.clientHeight < 24;
    const lines = pending.map(({ text, kind }) => h("div", { class: kind }, stripTerminalCodes(text)));
    pending = [];
    lines.forEach(applyFilter);
    element.append(...lines);
    for (let extra = element.childElementCount - MAX_LINES; extra > 0; extra--) element.firstChild.remove();
    if (atEnd) element.scrollTop = element.scrollHeight;
  }

  return Object.assign(element, {
    /** Appends `{text, kind}` lines. They are rendered at most ten times a second. */
    add(lines) {
      if (lines.length && !pending.length) setTimeout(flush, 100);
      pending = pending.concat(lines).slice(-MAX_LINES);
    },
    clear() {
      pending = [];
      element.replaceChildren();
    },
    filter(text) {
      filterText = text.toLowerCase();
      [...element.children].forEach(applyFilter);
    },
  });
}
