// A time-series line chart.

import { setChildren, h, svg } from "../lib/dom.js";
import { duration, timeOfDay } from "../lib/format.js";

const [WIDTH, HEIGHT] = [600, 100];
const MIN_TIME_SPAN = 60_000; // ms

/** `show(points, limit, caption)` takes `[time, value]` pairs, oldest first. `minScale` is the smallest y-axis range. */
export function chart(title, format, minScale) {
  const [valueLabel, note, top, start] = ["strong", "span", "span", "span"].map((tag) => h(tag, {}));
  const [area, line, cursor] = ["area", "line", "cursor"].map((name) => svg("path", { class: name }));
  const grid = svg("path", { class: "grid", d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0 ${y}H${WIDTH}`).join("") });
  const plot = svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img" }, grid, area, line, cursor);
  const element = h("section", { class: "card chart" },
    h("h2", {}, title),
    h("p", { class: "chart-value" }, valueLabel, note),
    h("div", { class: "plot" }, top, plot),
    h("p", { class: "axis" }, start, h("span", {}, "now")));
  let plotted = [];
  let caption = "";

  function highlight(hovered) {
    const { time, value, x } = hovered ?? plotted.at(-1);
    valueLabel.textContent = format(value);
    note.textContent = hovered ? `at ${timeOfDay(time)}` : caption;
    cursor.setAttribute("d", hovered ? `M${x} 0V${HEIGHT}` : "");
  }
  plot.addEventListener("pointermove", (event) => {
    const box = plot.getBoundingClientRect();
    const distance = (it) => Math.abs(it.x - (WIDTH * (event.clientX - box.left)) / box.width);
    highlight(plotted.reduce((best, it) => (distance(it) < distance(best) ? it : best)));
  });
  plot.addEventListener("pointerleave", () => highlight(null));

  function show(points, limit, newCaption) {
    const end = points.at(-1)[0];
    const span = Math.max(end - points[0][0], MIN_TIME_SPAN);
    const peak = Math.max(...points.map(([, value]) => value));
    let scale = limit; // halved until the line is no longer flat along the bottom
    while (scale / 2 >= Math.max(peak * 1.2, minScale)) scale /= 2;
    scale = Math.max(scale, peak);
    plotted = points.map(([time, value]) => ({ time, value, x: WIDTH * (1 - (end - time) / span), y: HEIGHT * (1 - value / scale) }));
    const path = plotted.map(({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L");
    line.setAttribute("d", `M${path}h0`);
    area.setAttribute("d", `M${plotted[0].x} ${HEIGHT}L${path}V${HEIGHT}z`);
    plot.ariaLabel = `${title} over ${duration(span / 1000)}: at most ${format(peak)}`;
    setChildren(top, format(scale));
    setChildren(start, `${duration(10 * Math.round(span / 10_000))} ago`);
    caption = newCaption;
    highlight(null);
  }
  return Object.assign(element, { show });
}
