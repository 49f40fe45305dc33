// The Files tab: a file browser.

import { requestJson } from "../lib/api.js";
import { timeAgo } from "../lib/time.js";
import { h } from "../lib/dom.js";
import { sandboxStore } from "../lib/sandbox-store.js";
import { bytes, count, escapeControls } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { hasScope } from "../lib/session.js";
import { muted } from "../components/elements.js";
import { button, iconButton } from "../components/buttons.js";
import { openDialog, confirmDialog, field, input } from "../components/dialog.js";
import { emptyState, asyncContent } from "../components/placeholders.js";
import { table } from "../components/table.js";
import { toast } from "../components/toasts.js";
import { download, upload } from "./transfers.js";

const join = (folder, name) => `${folder.replace(/\/$/, "")}/${name}`;

export function filesTab({ id, query, assertStateUnchanged, signal }) {
  const folder = query.get("path") || sandboxStore.sandboxes.get(id).workdir;
  const route = `/sandboxes/${id}/files`;
  const linkTo = (path) => `#/sandboxes/${id}/files?${new URLSearchParams({ path })}`;
  const change = (method, path, options) => requestJson(method, route + path, options).then(() => void listing.reload());

  function name(entry) {
    const text = [icon(entry.type === "directory" ? "folder" : "file"), h("bdi", {}, escapeControls(entry.name))];
    const attributes = { class: "entry", title: escapeControls(entry.name) };
    if (entry.type === "directory") return h("a", { ...attributes, href: linkTo(entry.path) }, text);
    return h("span", attributes, text, entry.target && muted("→ ", h("bdi", {}, escapeControls(entry.target))));
  }

  // Try a symlink as a folder first, because only the sandbox can resolve its target.
  async function follow(entry) {
    const isFolder = await requestJson("GET", route, { query: { path: entry.path } }).then(() => true, () => false);
    if (isFolder) location.hash = linkTo(entry.path);
    else await download(id, { ...entry, size: null });
  }

  function entryActions(entry) {
    const displayName = escapeControls(entry.name);
    const text = entry.type === "directory" ? "This deletes the folder and all of its contents." : "This cannot be undone.";
    const remove = () => change("DELETE", "", { query: { path: entry.path, recursive: entry.type === "directory" } });
    return [
      entry.type === "file" && iconButton("download", `Download ${displayName}`, () => download(id, entry)),
      entry.type === "symlink" && iconButton("right", `Follow ${displayName}`, () => follow(entry)),
      hasScope("write") && iconButton("trash", `Delete ${displayName}`, () => void confirmDialog(`Delete ${displayName}?`, text, "Delete", remove)),
    ];
  }

  async function uploadFiles(files) {
    const existingNames = new Set((await read()).map((it) => it.name));
    const conflicts = files.filter((it) => existingNames.has(it.name));
    const subject = conflicts.length === 1 ? escapeControls(conflicts[0].name) : count(conflicts.length, "file");
    if (conflicts.length && !(await confirmDialog(`Replace ${subject}?`, "Files with the same name in this folder will be overwritten.", "Replace"))) return;
    for (const file of files) upload(id, join(folder, file.name), file).then(listing.reload);
  }

  function makeFolder() {
    const submit = ({ path = "" }) => change("POST", "/mkdir", { body: { path: join(folder, path), parents: false } });
    openDialog({ title: "New folder", body: field("Name", input("path", { required: true })), action: "Create", submit });
  }

  const list = table("Files", [
    { title: "Name", class: "main", sort: (it) => `${it.type === "directory" ? "a" : "b"}${it.name}`, cell: name },
    { title: "Size", class: "end", sort: (it) => (it.type === "file" ? it.size : -1), cell: (it) => it.type === "file" && bytes(it.size) },
    { title: "Owner", class: "clip from-l", cell: (it) => muted(it.owner) },
    { title: "Mode", class: "from-l", cell: (it) => h("code", { class: "muted" }, it.mode) },
    { title: "Modified", class: "from-s", sort: (it) => Date.parse(it.modified_at), cell: (it) => muted(timeAgo(it.modified_at)) },
    { title: "Actions", class: "row-actions", cell: entryActions },
  ], { by: "Name" });
  const read = () => assertStateUnchanged().then(() => requestJson("GET", route, { query: { path: folder }, signal }));
  const placeholder = emptyState("folder", "This folder is empty", hasScope("write") && "Drop files here to upload them.");
  const listing = asyncContent(signal, read, (entries) => (entries.length ? list.show(entries) : placeholder));
  const onFiles = (files) => uploadFiles(files).catch((error) => toast(error.message, "bad"));
  const picker = h("input", { type: "file", multiple: true, hidden: true, onchange: () => {
    onFiles([...picker.files]);
    picker.value = "";
  } });
  const element = h("div", { class: "card" },
    h("div", { class: "card-head" },
      breadcrumbs(folder, linkTo),
      iconButton("refresh", "Refresh", listing.reload),
      hasScope("write") && [button("New folder", makeFolder, { kind: "small" }), button("Upload", () => picker.click(), { iconName: "upload", kind: "small" }), picker]),
    listing);
  if (hasScope("write")) acceptDrops(element, onFiles);
  return element;
}

function breadcrumbs(folder, linkTo) {
  const names = folder.split("/").filter(Boolean);
  const crumb = (name, index) => [icon("right"), h("a", { href: linkTo(`/${names.slice(0, index + 1).join("/")}`) }, h("bdi", {}, escapeControls(name)))];
  return h("nav", { class: "breadcrumbs", "aria-label": "Folder" }, h("a", { href: linkTo("/"), "aria-label": "Root folder" }, "/"), names.map(crumb));
}

function acceptDrops(element, onFiles) {
  element.addEventListener("dragover", (event) => {
    event.preventDefault();
    element.classList.add("dropping");
  });
  element.addEventListener("dragleave", () => element.classList.remove("dropping"));
  element.addEventListener("drop", (event) => {
    event.preventDefault();
    element.classList.remove("dropping");
    const { items, files } = event.dataTransfer;
    if ([...items].some((it) => it.webkitGetAsEntry()?.isDirectory)) toast("Folders cannot be uploaded here. Use sandlot cp to copy a folder.", "bad");
    else if (files.length) onFiles([...files]);
  });
}
