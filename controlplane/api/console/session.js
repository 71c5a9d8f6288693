// Signing in and out. A token is kept, for this tab alone, only once the server has accepted it.

import { exchange, isRefusal, server } from "./api.js";
import { closeAllDialogs } from "./dialog.js";
import { find, h } from "./dom.js";
import { watch } from "./freshness.js";

const REFUSED = "The server does not accept that token.";
const RETRY_MS = 1000;
/** What pasting from a document or a site file puts around a token. */
const WRAPPING = /^[\s\p{Cf}\p{Quotation_Mark}`]+|[\s\p{Cf}\p{Quotation_Mark}`]+$/gu;

/** Counts the attempts to sign in, so that an old one gives way to a new one. */
let attempts = 0;

/**
 * Finds the spelling of a token that the server accepts, if there is one.
 * @param {string} typed
 */
async function accepted(typed) {
  for (const token of new Set([typed.trim(), typed.replace(WRAPPING, "")])) {
    if (!token || /\p{Cc}/u.test(token) || token.length > 4096) continue;
    try {
      /** @type {import("./api.js").Answer<import("./api.js").Status>} */
      const { body: status } = await exchange("status", { token });
      return { token, status };
    } catch (error) {
      if (!isRefusal(error, 401)) throw error;
    }
  }
}

/**
 * Signs in with a token. It goes on trying while the server does not answer.
 * @param {string} typed
 */
export async function signIn(typed) {
  const attempt = ++attempts;
  while (attempt === attempts) {
    try {
      const session = await accepted(typed);
      if (attempt !== attempts) return;
      if (!session) return signOut(REFUSED);
      Object.assign(server, session);
      sessionStorage.setItem("token", session.token);
      find("main").replaceChildren();
      find("main").focus();
      find("#sign-out").hidden = false;
      watch(true);
      dispatchEvent(new Event("signin"));
      return;
    } catch (error) {
      if (attempt === attempts) showForm(`${error instanceof Error ? error.message : error} Trying again…`);
      await new Promise((resume) => setTimeout(resume, RETRY_MS));
    }
  }
}

/**
 * Forgets the token and all that it has shown, and asks for another.
 * @param {string} complaint
 */
export function signOut(complaint = "") {
  const wasSignedIn = Boolean(server.token);
  attempts++;
  Object.assign(server, { token: "", status: undefined });
  sessionStorage.removeItem("token");
  closeAllDialogs();
  watch(false);
  for (const part of ["nav", "#gauges", "#emergencies", "#news", "#trouble"]) find(part).replaceChildren();
  find("#sign-out").hidden = true;
  showForm(complaint);
  /** @type {HTMLInputElement} */ (find("#token")).select();
  find("#token").focus();
  if (wasSignedIn) dispatchEvent(new Event("signout"));
}

/** @param {string} complaint */
function showForm(complaint) {
  if (!find(".login")) {
    const input = /** @type {HTMLInputElement} */ (
      h("input", { type: "password", id: "token", autocomplete: "current-password", "aria-describedby": "complaint" })
    );
    /** @param {Event} event */
    const onsubmit = (event) => {
      event.preventDefault();
      signIn(input.value);
    };
    find("main").replaceChildren(
      h(
        "form",
        { class: "login", onsubmit },
        h("h2", {}, "Sign in"),
        h("label", {}, "The site file's api.token or api.read_token", input),
        h("p", { class: "error", id: "complaint", role: "alert" }),
        h("button", { class: "primary" }, "Sign in"),
      ),
    );
    input.focus();
  }
  find("#complaint").textContent = complaint;
}
