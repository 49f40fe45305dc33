// The app layout (sidebar and connection banner) and the hash router.

import { requestJson } from "./lib/api.js";
import { h, setTitle } from "./lib/dom.js";
import { tenant } from "./lib/format.js";
import { icon } from "./lib/icons.js";
import { serverEvents } from "./lib/events.js";
import { session } from "./lib/session.js";
import { keysPage } from "./pages/keys.js";
import { sandboxesPage } from "./pages/sandboxes.js";
import { templatePage } from "./pages/template.js";
import { templatesPage } from "./pages/templates.js";
import { usagePage } from "./pages/usage.js";
import { iconButton } from "./components/buttons.js";
import { emptyState } from "./components/placeholders.js";
import { sandboxPage } from "./sandbox/page.js";

// A page is a function that takes `{signal, path, query}` and returns elements. `signal` aborts on navigation.
const SECTIONS = [
  { name: "sandboxes", title: "Sandboxes", icon: "box", list: sandboxesPage, detail: sandboxPage },
  { name: "templates", title: "Templates", icon: "layers", list: templatesPage, detail: templatePage },
  { name: "keys", title: "Keys", icon: "key", list: keysPage, operator: true },
  { name: "usage", title: "Usage", icon: "gauge", list: usagePage },
];
const NEXT_THEME = { system: "light", light: "dark", dark: "system" }; // maps each theme to the next
const STATUSES = { connecting: "Connecting", live: "Live", lost: "Reconnecting" };

export function renderLayout(app) {
  const sections = SECTIONS.filter((it) => !it.operator || session.me.operator);
  const links = sections.map((it) => h("a", { href: `#/${it.name}` }, icon(it.icon), h("span", {}, it.title)));
  const main = h("main", { tabindex: -1 });
  const [status, banner] = connectionStatus();
  app.replaceChildren(
    h("div", { class: "layout" },
      h("header", { class: "sidebar" },
        h("button", { class: "skip-link button", onclick: () => main.focus() }, "Skip to content"),
        h("a", { class: "brand", href: "#/sandboxes" }, h("img", { src: "icon.svg", alt: "" }), "Sandlot"),
        h("nav", { "aria-label": "Sections" }, links),
        status,
        account()),
      h("div", { class: "content" }, banner, main)));

  let navigation;
  function route() {
    const [address, search] = location.hash.split("?");
    const [name, ...path] = address.split("/").slice(1);
    const section = sections.find((it) => it.name === (name || "sandboxes"));
    const page = (path[0] ? section?.detail : section?.list) ?? notFoundPage;
    const isFirstRoute = !navigation;
    navigation?.abort();
    navigation = new AbortController();
    for (const dialog of document.querySelectorAll("dialog")) dialog.close();
    links.forEach((link, index) => (link.ariaCurrent = sections[index] === section ? "page" : null));
    setTitle(section?.title ?? "Not found");
    main.replaceChildren(h("div", { class: "page" }, page({ signal: navigation.signal, path, query: new URLSearchParams(search) })));
    if (!isFirstRoute && !main.contains(document.activeElement)) main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  addEventListener("hashchange", route);
  route();
}

function notFoundPage() {
  const back = h("a", { class: "button", href: "#/sandboxes" }, "Go to sandboxes");
  return [h("h1", {}, "Not found"), emptyState("search", "Page not found", "The URL is wrong, or your key has no access to this page.", back)];
}

function connectionStatus() {
  const status = h("p", { class: "connection" });
  const banner = h("div", { role: "status" });
  function show() {
    status.dataset.status = serverEvents.status;
    status.textContent = STATUSES[serverEvents.status];
    const text = "The server cannot be reached. Reconnecting; what you see may be out of date.";
    banner.replaceChildren(...(serverEvents.status === "lost" ? [h("p", { class: "banner" }, icon("alert"), text)] : []));
  }
  serverEvents.addEventListener("status", show);
  show();
  return [status, banner];
}

function account() {
  const { me } = session;
  const role = me.operator ? "Sees every tenant" : me.scopes.length > 1 ? "Tenant" : "Tenant, read-only";
  const name = me.operator ? "Operator" : tenant(me);
  async function signOut() {
    const revoked = await requestJson("DELETE", "/sign-ins/current").then(() => true, () => false);
    session.end(revoked ? "" : "You are signed out in this browser, but the server could not revoke the session.");
  }
  return h("div", { class: "account" },
    h("p", { title: name }, h("bdi", {}, name), h("small", {}, role)),
    themeButton(),
    iconButton("sign-out", "Sign out", signOut));
}

function themeButton() {
  const root = document.documentElement.dataset;
  const button = iconButton("system", "Theme", () => {
    localStorage.setItem("sandlot.theme", (root.theme = NEXT_THEME[root.theme] ?? "system"));
    show();
  });
  function show() {
    button.title = button.ariaLabel = `Theme: ${root.theme}`;
    button.replaceChildren(icon(root.theme));
  }
  show();
  return button;
}
