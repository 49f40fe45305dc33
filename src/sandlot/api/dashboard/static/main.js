// Entry point: signs in, then renders the page for the current URL.

import { renderLayout } from "./layout.js";
import { requestJson } from "./lib/api.js";
import { h } from "./lib/dom.js";
import { startSandboxSync } from "./lib/sandbox-store.js";
import { connect } from "./lib/events.js";
import { session } from "./lib/session.js";
import { signInPage, signInWithTicket } from "./pages/sign-in.js";
import { errorState } from "./components/placeholders.js";
import { toast } from "./components/toasts.js";

const app = document.getElementById("app");
const TICKET_PREFIX = "#ticket=";

async function start() {
  let signInError = "";
  if (location.hash.startsWith(TICKET_PREFIX)) {
    const ticket = location.hash.slice(TICKET_PREFIX.length);
    history.replaceState(null, "", location.pathname);
    await signInWithTicket(ticket).catch((error) => (signInError = error.message));
  }
  if (!session.token) return app.replaceChildren(signInPage(signInError || session.takeSignOutMessage(), start));
  try {
    session.me = await requestJson("GET", "/me");
  } catch (error) {
    return app.replaceChildren(h("main", { class: "sign-in" }, errorState(error, start)));
  }
  if (signInError) toast(`${signInError} Your previous session is still active.`, "bad");
  startSandboxSync();
  connect();
  renderLayout(app);
}

addEventListener("hashchange", (event) => {
  if (!location.hash.startsWith(TICKET_PREFIX)) return;
  event.stopImmediatePropagation();
  location.reload();
});
start();
