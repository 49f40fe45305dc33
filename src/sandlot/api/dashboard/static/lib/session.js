// The current session. The browser stores a sign-in token, never an API key. It uses localStorage, not a cookie,
// because previews run on another port of this host, and cookies ignore ports.

const TOKEN_KEY = "sandlot.token";
const SIGN_OUT_MESSAGE_KEY = "sandlot.farewell";

export const session = {
  token: localStorage.getItem(TOKEN_KEY),
  me: null,

  begin(token) {
    localStorage.setItem(TOKEN_KEY, (this.token = token));
  },

  /** Signs out. The page reloads, so that none of the tenant's data stays in memory. */
  end(message) {
    if (localStorage.getItem(TOKEN_KEY) === this.token) localStorage.removeItem(TOKEN_KEY);
    sessionStorage.clear();
    sessionStorage.setItem(SIGN_OUT_MESSAGE_KEY, message);
    location.reload();
  },

  takeSignOutMessage() {
    const text = sessionStorage.getItem(SIGN_OUT_MESSAGE_KEY);
    sessionStorage.removeItem(SIGN_OUT_MESSAGE_KEY);
    return text ?? "";
  },
};

/** Whether the key has a scope: read, write, exec or attach. */
export const hasScope = (scope) => session.me.scopes.includes(`${scope}:sandbox`);

// Reload when another tab signs in or out.
addEventListener("storage", (event) => event.key === TOKEN_KEY && location.reload());
