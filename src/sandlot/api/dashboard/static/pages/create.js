// The form for a new sandbox.

import { requestJson } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { addSandbox } from "../lib/sandbox-store.js";
import { numberInput, textarea, openDialog, field, input, fieldRow, select } from "../components/dialog.js";

const IMAGE_OPTION = "@image"; // no template can have this name
const LIFETIMES = [["1h", "1 hour"], ["8h", "8 hours"], ["24h", "24 hours"], ["168h", "7 days"], ["persistent", "Never (persistent)"]];

/** Returns the references (`name` or `name:tag`) that select this template, with the default tag first. */
export function templateRefs({ name, builtin, tags }) {
  const others = Object.keys(tags).filter((tag) => tag !== "default").map((tag) => `${name}:${tag}`);
  return builtin || tags.default ? [name, ...others] : others;
}

export async function createSandbox(template = "base") {
  const [templates, policies] = await Promise.all([requestJson("GET", "/templates"), requestJson("GET", "/policies")]);
  const usable = templates.flatMap(templateRefs).map((it) => [it, it]);
  const source = select("template", [...usable, [IMAGE_OPTION, "An OCI image…"]], template);
  const reference = input("image", { placeholder: "python:3.12-slim", required: true });
  const image = field("Image", reference);
  source.onchange = () => (image.hidden = reference.disabled = source.value !== IMAGE_OPTION);
  source.onchange();
  const defaultHint = { placeholder: "Default" };
  const body = [
    field("Name", input("name", { placeholder: "Generated if empty" }), "Lowercase letters, digits and hyphens."),
    fieldRow(field("Template", source), field("Delete after", select("ttl", LIFETIMES, "24h"))),
    image,
    fieldRow(field("CPUs", numberInput("cpu", defaultHint)), field("Memory (MiB)", numberInput("memory_mb", defaultHint)), field("Disk (GiB)", numberInput("disk_gb", defaultHint))),
    h("details", {}, h("summary", {}, "Network, labels and environment"),
      fieldRow(
        field("Network policy", select("policy", [["", "Default"], ...policies.filter((it) => !it.is_default).map((it) => [it.name, it.name])])),
        field("Stop when idle (minutes)", numberInput("auto_stop_minutes", { placeholder: "15; 0 for never" }))),
      field("Labels", textarea("labels", { placeholder: "name=value, one per line" })),
      field("Environment variables", textarea("env", { placeholder: "NAME=value, one per line" }))),
  ];
  openDialog({ title: "New sandbox", body, action: "Create", submit });
}

async function submit({ template, ttl, labels, env, ...rest }) {
  const body = {
    ...rest,
    ...(template === IMAGE_OPTION ? {} : { template }),
    ...(ttl === "persistent" ? { tier: ttl } : { ttl }),
    labels: parsePairs("labels", labels),
    env: parsePairs("env", env),
    wait: false,
  };
  const sandbox = await requestJson("POST", "/sandboxes", { body });
  addSandbox(sandbox);
  location.hash = `#/sandboxes/${sandbox.id}`;
}

function parsePairs(field, text = "") {
  const lines = text.split("\n").filter((line) => line.trim());
  return Object.fromEntries(lines.map((line) => {
    const separator = line.indexOf("=");
    if (separator < 1) throw Object.assign(new Error(`Each line must be name=value. Fix this line: ${line}`), { field });
    return [line.slice(0, separator).trim(), line.slice(separator + 1)];
  }));
}
