// Small presentational components that all pages share.

import { h } from "../lib/dom.js";
import { capitalize } from "../lib/format.js";
import { icon } from "../lib/icons.js";

const TONES = {
  good: ["running", "ready", "ok"],
  busy: ["creating", "deleting", "building", "waiting"],
  warn: ["paused", "warning"],
  bad: ["failed", "exhausted", "unavailable"],
};

export const toneOf = (state) => Object.keys(TONES).find((tone) => TONES[tone].includes(state)) ?? "idle";
export const status = (state, text = capitalize(state)) => h("span", { class: `status ${toneOf(state)}` }, text);
export const muted = (...text) => h("span", { class: "muted" }, text);
export const chip = (text, tone = "") => h("bdi", { class: `chip ${tone}`, title: text }, text);
export const chips = (texts) => h("span", { class: "chips" }, texts.map((text) => chip(text)));
export const labelsOf = ({ labels }) => Object.entries(labels).map(([name, value]) => `${name}=${value}`);

export function heading(title, subtitle, ...actions) {
  return h("div", { class: "heading" },
    h("div", {}, h("h1", {}, title), subtitle && h("p", {}, subtitle)),
    h("div", { class: "actions" }, actions));
}

export function backLink(href, text) {
  return h("a", { class: "back-link", href }, icon("left"), text);
}

export function card(title, body, ...actions) {
  return h("section", { class: "card" }, h("div", { class: "card-head" }, h("h2", {}, title), actions), body);
}

export function callout(tone, title, ...text) {
  return h("div", { class: `callout ${tone}` }, icon("alert"), h("div", {}, h("strong", {}, title), text.map((it) => it && h("p", {}, it))));
}

/** Renders `{term: value}` as a definition list. Entries with no value are omitted. */
export function definitionList(entries) {
  const rows = Object.entries(entries).filter(([, value]) => value);
  return h("dl", { class: "definitions" }, rows.map(([term, value]) => h("div", {}, h("dt", {}, term), h("dd", {}, value))));
}

/** A usage bar. It stays empty if `limit` is null (unlimited). */
export function meter(label, used, limit, tone = "") {
  const percent = limit === null ? 0 : Math.min(100, limit ? (100 * used) / limit : 100);
  const bar = h("i", {});
  bar.style.width = `${percent}%`;
  return h("span", { class: `meter ${tone}`, role: "meter", "aria-label": label, "aria-valuenow": Math.round(percent) }, bar);
}
