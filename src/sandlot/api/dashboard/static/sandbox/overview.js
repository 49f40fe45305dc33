// A sandbox's figures, its details and its timeline.

import { call } from "../lib/api.js";
import { ago, every, left, now } from "../lib/clock.js";
import { fill, h } from "../lib/dom.js";
import { bytes, capital, duration, mebibytes, number, tenant } from "../lib/format.js";
import { card, chip, chips, facts, labelsOf, meter, muted, toneOf } from "../parts/blocks.js";
import { copyable } from "../parts/buttons.js";
import { chart } from "../parts/chart.js";
import { loaded } from "../parts/states.js";
import { isolation, WATCHED, watched } from "./traits.js";

const REFRESH = 3; // seconds
const RECENT = 15 * 60_000; // ms

export function overviewTab({ id, state, watch, signal }) {
  const [about, limits] = [h("div", {}), h("div", {})];
  watch((sandbox) => {
    fill(about, details(sandbox));
    fill(limits, limitsOf(sandbox));
  });
  const timeline = loaded(signal, async () => (await call("GET", `/sandboxes/${id}`, { signal })).timeline, steps);
  return [
    ["running", "paused"].includes(state) && charts(id, signal),
    h("div", { class: "columns" }, card("Details", about), card("Limits", limits), card("Timeline", state !== "deleting" && timeline)),
  ];
}

function charts(id, signal) {
  const [cpu, memory] = [chart("CPU", (value) => `${number(value)}%`, 20), chart("Memory", bytes, 32 << 20)];
  const rest = h("div", { class: "card shares" });
  const element = h("div", { class: "charts" }, cpu, memory, rest);
  let seen = []; // finer than the server's own samples
  function render({ samples, current, limits }) {
    seen = [...seen, current].filter((it) => Date.parse(current.at) - Date.parse(it.at) < RECENT);
    const all = [...samples.filter((it) => Date.parse(it.at) < Date.parse(seen[0].at)), ...seen];
    const series = (name) => all.map((it) => [Date.parse(it.at), it[name]]);
    cpu.show(series("cpu_percent"), 100, `of ${number(limits.cpu)} CPU`);
    memory.show(series("memory_bytes"), limits.memory_bytes, `of ${bytes(limits.memory_bytes)}`);
    fill(rest,
      share("Disk", current.disk_bytes, limits.disk_bytes, bytes),
      share("Processes", current.tasks, limits.tasks, number),
      h("p", {}, muted("Network"), h("span", {}, bytes(current.received_bytes), muted(" in, "), bytes(current.sent_bytes), muted(" out"))));
    return element;
  }
  const figures = loaded(signal, () => call("GET", `/sandboxes/${id}/metrics`, { signal }), render);
  every(REFRESH, signal, figures.reload);
  return figures;
}

function share(title, used, limit, spell) {
  if (limit === null) return h("p", {}, muted(title), h("span", {}, spell(used), muted(", no limit")));
  const figure = h("span", {}, spell(used), muted(` of ${spell(limit)}`));
  return h("div", {}, h("p", {}, muted(title), figure), meter(title, used, limit, used > 0.8 * limit ? "warn" : "good"));
}

function details(sandbox) {
  const labels = labelsOf(sandbox);
  return facts({
    Id: copyable(sandbox.id, "the id"),
    Owner: h("bdi", {}, tenant(sandbox.owner)),
    For: sandbox.external.user_id && h("bdi", {}, sandbox.external.user_id),
    Template: sandbox.template,
    Image: sandbox.image,
    Snapshot: sandbox.snapshot,
    Isolation: isolation(sandbox),
    User: [sandbox.user, muted(" in "), h("code", {}, sandbox.workdir)],
    Created: ago(sandbox.created_at),
    "Exit code": sandbox.exit_code !== null && String(sandbox.exit_code),
    Labels: labels.length > 0 && chips(labels),
  });
}

function limitsOf(sandbox) {
  const limit = (name, text) => [text, watched(sandbox).includes(name) && [" ", chip(WATCHED, "warn")]];
  const stops = [sandbox.auto_stop_minutes > 0 && `after ${duration(sandbox.auto_stop_minutes * 60)} idle`, sandbox.main.length > 0 && "when its main command ends"];
  return facts({
    CPUs: limit("cpu", number(sandbox.cpu)),
    Memory: limit("memory_mb", mebibytes(sandbox.memory_mb)),
    Disk: limit("disk_gb", mebibytes(sandbox.disk_gb * 1024)),
    Processes: limit("max_processes", number(sandbox.max_processes)),
    Pause: watched(sandbox).includes("pause") && chip(WATCHED, "warn"),
    Stops: stops.filter(Boolean).join(", or ") || muted("Never"),
    "Kept awake": Date.parse(sandbox.keepalive_until) > now() && ["for ", left(sandbox.keepalive_until)],
    Pauses: sandbox.state === "running" && sandbox.soft_deadline && ["in ", left(sandbox.soft_deadline)],
    Deleted: deleted(sandbox),
  });
}

function deleted({ deadline, main_options: options, tier }) {
  if (deadline) return [options?.auto_remove && "when it stops, or ", "in ", left(deadline)];
  if (options?.auto_remove) return "when it stops";
  return muted(tier === "persistent" ? "Never (persistent)" : "Never");
}

function steps(timeline) {
  const step = (it) => h("li", { class: toneOf(it.state) },
    h("strong", {}, capital(it.event.replace("sandbox.", ""))),
    ago(it.at),
    h("small", {}, it.reason === "request" ? "by " : `${it.reason.replaceAll("_", " ")}, by `, h("bdi", {}, it.actor)));
  return h("ol", { class: "timeline", tabindex: 0, "aria-label": "Changes of state, newest first" }, timeline.toReversed().map(step));
}
