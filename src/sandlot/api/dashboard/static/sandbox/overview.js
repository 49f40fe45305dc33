// The Overview tab: metrics, details, limits and timeline.

import { requestJson } from "../lib/api.js";
import { timeAgo, poll, countdown, now } from "../lib/time.js";
import { setChildren, h } from "../lib/dom.js";
import { bytes, capitalize, duration, mebibytes, number, tenant } from "../lib/format.js";
import { card, chip, chips, definitionList, labelsOf, meter, muted, toneOf } from "../components/elements.js";
import { copyable } from "../components/buttons.js";
import { chart } from "../components/chart.js";
import { asyncContent } from "../components/placeholders.js";
import { isolation, POLLED_LABEL, polledLimits } from "./summary.js";

const POLL_INTERVAL = 3; // seconds
const HISTORY_WINDOW = 15 * 60_000; // ms

export function overviewTab({ id, state, watch, signal }) {
  const [about, limits] = [h("div", {}), h("div", {})];
  watch((sandbox) => {
    setChildren(about, details(sandbox));
    setChildren(limits, limitsOf(sandbox));
  });
  const timeline = asyncContent(signal, async () => (await requestJson("GET", `/sandboxes/${id}`, { signal })).timeline, timelineList);
  return [
    ["running", "paused"].includes(state) && charts(id, signal),
    h("div", { class: "columns" }, card("Details", about), card("Limits", limits), card("Timeline", state !== "deleting" && timeline)),
  ];
}

function charts(id, signal) {
  const [cpu, memory] = [chart("CPU", (value) => `${number(value)}%`, 20), chart("Memory", bytes, 32 << 20)];
  const usageBars = h("div", { class: "card usage-bars" });
  const element = h("div", { class: "charts" }, cpu, memory, usageBars);
  let polled = []; // values polled by this page, which are more frequent than the server's samples
  function render({ samples, current, limits }) {
    polled = [...polled, current].filter((it) => Date.parse(current.at) - Date.parse(it.at) < HISTORY_WINDOW);
    const all = [...samples.filter((it) => Date.parse(it.at) < Date.parse(polled[0].at)), ...polled];
    const series = (name) => all.map((it) => [Date.parse(it.at), it[name]]);
    cpu.show(series("cpu_percent"), 100, `of ${number(limits.cpu)} CPU`);
    memory.show(series("memory_bytes"), limits.memory_bytes, `of ${bytes(limits.memory_bytes)}`);
    setChildren(usageBars,
      usageBar("Disk", current.disk_bytes, limits.disk_bytes, bytes),
      usageBar("Processes", current.tasks, limits.tasks, number),
      h("p", {}, muted("Network"), h("span", {}, bytes(current.received_bytes), muted(" in, "), bytes(current.sent_bytes), muted(" out"))));
    return element;
  }
  const metrics = asyncContent(signal, () => requestJson("GET", `/sandboxes/${id}/metrics`, { signal }), render);
  poll(POLL_INTERVAL, signal, metrics.reload);
  return metrics;
}

function usageBar(title, used, limit, format) {
  if (limit === null) return h("p", {}, muted(title), h("span", {}, format(used), muted(", no limit")));
  const amount = h("span", {}, format(used), muted(` of ${format(limit)}`));
  return h("div", {}, h("p", {}, muted(title), amount), meter(title, used, limit, used > 0.8 * limit ? "warn" : "good"));
}

function details(sandbox) {
  const labels = labelsOf(sandbox);
  return definitionList({
    ID: copyable(sandbox.id, "the id"),
    Owner: h("bdi", {}, tenant(sandbox.owner)),
    "External user": sandbox.external.user_id && h("bdi", {}, sandbox.external.user_id),
    Template: sandbox.template,
    Image: sandbox.image,
    Snapshot: sandbox.snapshot,
    Isolation: isolation(sandbox),
    User: [sandbox.user, muted(" in "), h("code", {}, sandbox.workdir)],
    Created: timeAgo(sandbox.created_at),
    "Exit code": sandbox.exit_code !== null && String(sandbox.exit_code),
    Labels: labels.length > 0 && chips(labels),
  });
}

function limitsOf(sandbox) {
  const limit = (name, text) => [text, polledLimits(sandbox).includes(name) && [" ", chip(POLLED_LABEL, "warn")]];
  const stops = [sandbox.auto_stop_minutes > 0 && `after ${duration(sandbox.auto_stop_minutes * 60)} idle`, sandbox.main.length > 0 && "when its main command ends"];
  return definitionList({
    CPUs: limit("cpu", number(sandbox.cpu)),
    Memory: limit("memory_mb", mebibytes(sandbox.memory_mb)),
    Disk: limit("disk_gb", mebibytes(sandbox.disk_gb * 1024)),
    Processes: limit("max_processes", number(sandbox.max_processes)),
    Pause: polledLimits(sandbox).includes("pause") && chip(POLLED_LABEL, "warn"),
    Stops: stops.filter(Boolean).join(", or ") || muted("Never"),
    "Keep-alive": Date.parse(sandbox.keepalive_until) > now() && ["for ", countdown(sandbox.keepalive_until)],
    Pauses: sandbox.state === "running" && sandbox.soft_deadline && ["in ", countdown(sandbox.soft_deadline)],
    Deleted: deleted(sandbox),
  });
}

function deleted({ deadline, main_options: options, tier }) {
  if (deadline) return [options?.auto_remove && "when it stops, or ", "in ", countdown(deadline)];
  if (options?.auto_remove) return "when it stops";
  return muted(tier === "persistent" ? "Never (persistent)" : "Never");
}

function timelineList(timeline) {
  const step = (it) => h("li", { class: toneOf(it.state) },
    h("strong", {}, capitalize(it.event.replace("sandbox.", ""))),
    timeAgo(it.at),
    h("small", {}, it.reason === "request" ? "by " : `${it.reason.replaceAll("_", " ")}, by `, h("bdi", {}, it.actor)));
  return h("ol", { class: "timeline", tabindex: 0, "aria-label": "State changes, newest first" }, timeline.toReversed().map(step));
}
