// The form for a new sandbox.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { adopt } from "../lib/fleet.js";
import { amount, area, ask, field, input, row, select } from "../parts/dialog.js";

const AN_IMAGE = "@image"; // no template can have this name
const LIFETIMES = [["1h", "1 hour"], ["8h", "8 hours"], ["24h", "24 hours"], ["168h", "7 days"], ["persistent", "Never (persistent)"]];

/** The names by which a sandbox can start from it, with that of the tag `default` first. */
export function targetsOf({ name, builtin, tags }) {
  const others = Object.keys(tags).filter((tag) => tag !== "default").map((tag) => `${name}:${tag}`);
  return builtin || tags.default ? [name, ...others] : others;
}

export async function createSandbox(template = "base") {
  const [templates, policies] = await Promise.all([call("GET", "/templates"), call("GET", "/policies")]);
  const usable = templates.flatMap(targetsOf).map((it) => [it, it]);
  const source = select("template", [...usable, [AN_IMAGE, "An OCI image…"]], template);
  const reference = input("image", { placeholder: "python:3.12-slim", required: true });
  const image = field("Image", reference);
  source.onchange = () => (image.hidden = reference.disabled = source.value !== AN_IMAGE);
  source.onchange();
  const usual = { placeholder: "Default" };
  const body = [
    field("Name", input("name", { placeholder: "Chosen for you if empty" }), "Lowercase letters, digits and hyphens."),
    row(field("Template", source), field("Delete after", select("ttl", LIFETIMES, "24h"))),
    image,
    row(field("CPUs", amount("cpu", usual)), field("Memory (MiB)", amount("memory_mb", usual)), field("Disk (GiB)", amount("disk_gb", usual))),
    h("details", {}, h("summary", {}, "Network, labels and variables"),
      row(
        field("Network policy", select("policy", [["", "Default"], ...policies.filter((it) => !it.is_default).map((it) => [it.name, it.name])])),
        field("Stop when idle (minutes)", amount("auto_stop_minutes", { placeholder: "15; 0 for never" }))),
      field("Labels", area("labels", { placeholder: "name=value, one a line" })),
      field("Environment variables", area("env", { placeholder: "NAME=value, one a line" }))),
  ];
  ask({ title: "New sandbox", body, action: "Create", submit });
}

async function submit({ template, ttl, labels, env, ...rest }) {
  const body = {
    ...rest,
    ...(template === AN_IMAGE ? {} : { template }),
    ...(ttl === "persistent" ? { tier: ttl } : { ttl }),
    labels: pairs("labels", labels),
    env: pairs("env", env),
    wait: false,
  };
  const sandbox = await call("POST", "/sandboxes", { body });
  adopt(sandbox);
  location.hash = `#/sandboxes/${sandbox.id}`;
}

function pairs(field, text = "") {
  const lines = text.split("\n").filter((line) => line.trim());
  return Object.fromEntries(lines.map((line) => {
    const at = line.indexOf("=");
    if (at < 1) throw Object.assign(new Error(`Write each line as name=value. This one is not: ${line}`), { field });
    return [line.slice(0, at).trim(), line.slice(at + 1)];
  }));
}
