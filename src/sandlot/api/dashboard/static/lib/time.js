// Relative times that update every second, based on the server's clock, and polling helpers.

import { h } from "./dom.js";
import { date, duration } from "./format.js";

const SOON = 300; // seconds. Only countdowns below this show seconds, so that a large table does not flicker.

let skew = 0;

export const now = () => Date.now() + skew;

/** Sets the clock skew from a Date header. The header is only accurate to a few seconds, so small skews are ignored. */
export function syncClock(header) {
  const difference = Date.parse(header) - Date.now();
  skew = Math.abs(difference) > 5000 ? difference : 0;
}

export const timeAgo = (time) => relativeTime(time, "ago");
export const countdown = (time) => relativeTime(time, "left");

function relativeTime(time, mode) {
  const element = h("time", { datetime: time, title: date(time), "data-mode": mode });
  tick(element);
  return element;
}

function tick(element) {
  const ahead = (Date.parse(element.dateTime) - now()) / 1000;
  const past = ahead > -60 ? "just now" : `${duration(-ahead, 1)} ago`;
  const text = element.dataset.mode === "left" ? duration(ahead, ahead >= SOON && ahead < 3600 ? 1 : 2) : past;
  if (element.textContent !== text) element.textContent = text;
  element.classList.toggle("soon", element.dataset.mode === "left" && ahead < SOON);
}

setInterval(() => document.hidden || document.querySelectorAll("time[data-mode]").forEach(tick), 1000);

export function sleep(seconds) {
  return new Promise((resolve) => setTimeout(resolve, seconds * 1000));
}

/** Polls for data that has no events. Calls never overlap, and are skipped while the tab is hidden. */
export async function poll(seconds, signal, callback) {
  for (await sleep(seconds); !signal.aborted; await sleep(seconds)) if (!document.hidden) await callback();
}
