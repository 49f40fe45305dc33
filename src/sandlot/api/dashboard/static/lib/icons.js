// Line icons on a 16x16 grid.

import { svg } from "./dom.js";

const circle = (x, y, r) => `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;

const PATHS = {
  alert: "M8 2.2 14.3 13.3H1.7zM8 6.5v3M8 11.4v.1",
  box: "M8 1.8 13.6 4.8v6.4L8 14.2 2.4 11.2V4.8zM2.6 5 8 8l5.4-3M8 8v6",
  check: "m3 8.5 3.2 3.2L13 4.5",
  clock: `${circle(8, 8, 6)}M8 4.7V8l2.2 1.4`,
  close: "m4 4 8 8M12 4l-8 8",
  copy: "M5.5 5.5h8v8h-8zM2.5 10.5v-8h8",
  dark: "M13.5 9.6A5.8 5.8 0 1 1 6.4 2.5a4.9 4.9 0 0 0 7.1 7.1z",
  download: "M8 2.5v8M4.8 7.5 8 10.7l3.2-3.2M2.8 13.5h10.4",
  edit: "m2.6 13.4.7-3.1 7.6-7.6 2.4 2.4-7.6 7.6z",
  file: "M3.5 2h5.7l3.3 3.3V14h-9zM9 2.2v3.3h3.3",
  folder: "M2 3.3h4.2l1.4 1.8H14v7.7H2z",
  fork: `${circle(4.3, 3.7, 1.6)}${circle(11.7, 3.7, 1.6)}${circle(8, 12.4, 1.6)}M4.3 5.4V8h7.4V5.4M8 8v2.7`,
  gauge: "M3.4 13a6.2 6.2 0 1 1 9.2 0M8 9l2.6-3",
  globe: `${circle(8, 8, 6)}M2.2 8h11.6M8 2c-3 3.3-3 8.7 0 12 3-3.3 3-8.7 0-12`,
  key: `${circle(5.2, 10.8, 2.9)}M7.3 8.7l6-6M11.3 4.8l2 2`,
  layers: "M8 2 14 5.2 8 8.4 2 5.2zM2 8.2l6 3.2 6-3.2M2 11l6 3.2 6-3.2",
  "sign-out": "M6.3 2.5H2.8v11h3.5M6.7 8h6.8M10.8 5.2 13.6 8l-2.8 2.8",
  left: "M10 3.5 5.5 8l4.5 4.5",
  light: `${circle(8, 8, 2.7)}M8 1.5v1.2M8 13.3v1.2M1.5 8h1.2M13.3 8h1.2M3.4 3.4l.8.8M11.8 11.8l.8.8M3.4 12.6l.8-.8M11.8 4.2l.8-.8`,
  lines: "M2.5 4h11M2.5 8h7M2.5 12h9",
  external: "M6.5 3.5H3V13h9.5V9.5M9.3 2.5h4.2v4.2M13.3 2.7 7.7 8.3",
  pause: "M5 4h1v8H5zM10 4h1v8h-1z",
  play: "M5.2 4v8l6.6-4z",
  plus: "M8 3v10M3 8h10",
  refresh: "M13.2 9.3A5.4 5.4 0 1 1 12.6 5M13.2 2.2v3.2H10",
  right: "M6 3.5 10.5 8 6 12.5",
  search: `${circle(7, 7, 4.5)}M10.4 10.4l3.3 3.3`,
  shield: "M8 1.8 13.2 3.7V8c0 3-2.2 5-5.2 6.2C5 13 2.8 11 2.8 8V3.7z",
  stop: "M4.7 4.7h6.6v6.6H4.7z",
  system: "M2 3h12v8H2zM5.5 13.7h5",
  terminal: "m3 4.5 3.5 3.5L3 11.5M8.5 12H13",
  trash: "M2.7 4.3h10.6M6 4.2V2.4h4v1.8M4 4.5l.6 9h6.8l.6-9",
  upload: "M8 10.7v-8M4.8 5.7 8 2.5l3.2 3.2M2.8 13.5h10.4",
};

const SOLID = ["pause", "play", "stop"]; // filled, because an outlined square looks like a checkbox

export function icon(name) {
  return svg("svg", { class: SOLID.includes(name) ? "icon solid" : "icon", viewBox: "0 0 16 16", "aria-hidden": "true" }, svg("path", { d: PATHS[name] }));
}
