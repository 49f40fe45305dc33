// DOM helpers. Strings always become text nodes, never markup.

export function h(tag, attributes, ...children) {
  return populate(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return populate(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function populate(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (!isPresent(value)) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(children));
  return element;
}

const isPresent = (value) => value !== null && value !== undefined && value !== false;
const nodes = (children) => children.flat(Infinity).filter(isPresent);
const focusable = (parent) => [...parent.querySelectorAll("a[href], button, input, select")];

/** Replaces the children of `parent`. Nodes that it already has stay in place, and keyboard focus is preserved. */
export function setChildren(parent, ...children) {
  const focused = focusable(parent).indexOf(document.activeElement);
  const wanted = nodes(children).map((it) => (it instanceof Node ? it : new Text(it)));
  const kept = new Set(wanted);
  for (const child of [...parent.childNodes]) if (!kept.has(child)) child.remove();
  wanted.forEach((child, index) => parent.childNodes[index] === child || parent.insertBefore(child, parent.childNodes[index] ?? null));
  if (focused >= 0 && !parent.contains(document.activeElement)) {
    const candidates = focusable(parent);
    (candidates[focused] ?? candidates.at(-1) ?? parent.closest("main"))?.focus({ preventScroll: true });
  }
}

export function setTitle(text) {
  document.title = `${text} · Sandlot`;
}
