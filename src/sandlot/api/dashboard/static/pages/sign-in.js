// Sign-in: exchanges an API key, or a ticket from `sandlot ui`, for a sign-in token.

import { requestJson } from "../lib/api.js";
import { setChildren, h, setTitle } from "../lib/dom.js";
import { session } from "../lib/session.js";
import { confirmDialog, field, input } from "../components/dialog.js";

/** Anyone can send a sign-in link, so ask before it replaces a different user's session. */
async function confirmReplaceSession(next) {
  // Pass the token as a plain header, so that a 401 for an expired session does not reload the page.
  const current = session.token && (await requestJson("GET", "/me", { key: null, headers: { Authorization: `Bearer ${session.token}` } }).catch(() => null));
  if (!current || (current.principal === next.principal && current.org === next.org)) return true;
  const text = `You are signed in as ${current.principal}. If you continue, anything that you create or upload will belong to ${next.principal}.`;
  return confirmDialog(`Sign in as ${next.principal}?`, text, "Sign in");
}

async function signIn(options) {
  const { token } = await requestJson("POST", "/sign-ins", options);
  const me = await requestJson("GET", "/me", { key: token });
  const usable = me.scopes.includes("read:sandbox");
  if (usable && (await confirmReplaceSession(me))) return session.begin(token);
  await requestJson("DELETE", "/sign-ins/current", { key: token });
  if (!usable) throw new Error("The dashboard needs a key with the scope read:sandbox.");
}

export async function signInWithTicket(ticket) {
  await signIn({ query: { ticket }, key: null }).catch((error) => {
    throw error.status === 401 ? new Error("That link was already used, or has expired. Run sandlot ui to get a new link.") : error;
  });
}

export function signInPage(message, onSignedIn) {
  const key = input("key", { type: "password", required: true, autofocus: true });
  const errorMessage = h("p", { class: "form-error", role: "alert" }, message || null);
  const submit = h("button", { class: "button primary" }, "Sign in");

  async function onsubmit(event) {
    event.preventDefault();
    if (submit.ariaBusy) return;
    submit.ariaBusy = "true";
    try {
      if (!/^[!-~]+$/.test(key.value.trim())) throw new Error("A key must contain only ASCII characters and no spaces.");
      await signIn({ key: key.value.trim() });
      await onSignedIn();
    } catch (error) {
      setChildren(errorMessage, error.message);
      key.select();
    }
    submit.ariaBusy = null;
  }

  setTitle("Sign in");
  return h("main", { class: "sign-in" },
    h("form", { class: "card", onsubmit }, h("img", { src: "icon.svg", alt: "" }), h("h1", {}, "Sign in to Sandlot"), field("API key", key), errorMessage, submit),
    h("p", { class: "muted" }, "Or run ", h("code", {}, "sandlot ui"), " to open this page signed in."));
}
