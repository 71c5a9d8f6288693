// Signing in and out, with a password, at the site's provider or with a token.
// A token is kept, for this tab alone, only once the server has accepted it.

import { exchange, isRefusal, server } from "./api.js";
import { closeAllDialogs, plainly } from "./dialog.js";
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
  for (const button of ["#operator", "#sign-out"]) find(button).hidden = true;
  showForm(complaint);
  /** @type {HTMLInputElement} */ (find("#token")).select();
  find("#token").focus();
  if (wasSignedIn) dispatchEvent(new Event("signout"));
}

/** Ends the session at the server too, if it is an account's. */
export function leave() {
  exchange("session", { method: "DELETE" }).catch(() => {});
  signOut();
}

/** Exchanges a password or a provider's code for a session. @param {object} proof */
async function prove(proof) {
  const attempt = ++attempts;
  try {
    /** @type {import("./api.js").Answer<{token: string}>} */
    const { body } = await exchange("sign-in", { method: "POST", body: proof });
    if (attempt === attempts) await signIn(body.token);
  } catch (error) {
    if (attempt === attempts) signOut(complaintOf(error));
  }
}

/** @param {unknown} error */
function complaintOf(error) {
  return plainly(error instanceof Error ? error.message : String(error));
}

async function goToProvider() {
  try {
    /** @type {import("./api.js").Answer<{url: string, state: string, verifier: string}>} */
    const { body } = await exchange("sign-in/provider", { method: "POST" });
    sessionStorage.setItem("provider", JSON.stringify(body));
    location.assign(body.url);
  } catch (error) {
    showForm(complaintOf(error));
  }
}

/** Finishes a sign-in at the provider, if that is where the browser has come from. */
export function resumeAtProvider() {
  const answer = new URLSearchParams(location.search);
  if (!answer.has("state")) return false;
  const { state, verifier } = JSON.parse(sessionStorage.getItem("provider") ?? "{}");
  sessionStorage.removeItem("provider");
  if (answer.get("state") !== state) {
    signOut("This sign-in did not begin here. If it began in a shell, paste this page's address there.");
    return true;
  }
  history.replaceState(null, "", location.pathname);
  const code = answer.get("code");
  if (code) prove({ code, verifier });
  else signOut(`The provider has refused: ${answer.get("error_description") ?? answer.get("error")}`);
  return true;
}

function loginForm() {
  const [name, secret] = /** @type {HTMLInputElement[]} */ ([
    h("input", { id: "name", autocomplete: "username", autocapitalize: "off", spellcheck: "false" }),
    h("input", { type: "password", id: "token", autocomplete: "current-password", "aria-describedby": "complaint" }),
  ]);
  const named = h("label", { hidden: true }, "Name", name);
  const words = h("span", { class: "words" }, "An account's token, or the site file's api.token or api.read_token");
  const provider = h(
    "button",
    { type: "button", hidden: true, onclick: goToProvider },
    "Sign in at the site's provider",
  );
  exchange("sign-in").then(
    (/** @type {import("./api.js").Answer<{password: boolean, provider: boolean}>} */ { body }) => {
      [named.hidden, provider.hidden] = [!body.password, !body.provider];
      if (!body.password) return;
      words.textContent = "Password, or a token without a name";
      if (document.activeElement === secret && !secret.value) name.focus();
    },
    () => {},
  );
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    if (!name.value.trim()) signIn(secret.value);
    else if (secret.value) prove({ name: name.value, password: secret.value });
    else secret.focus();
  };
  return h(
    "form",
    { class: "login", onsubmit },
    h("h2", {}, "Sign in"),
    named,
    h("label", {}, words, secret),
    h("p", { class: "error", id: "complaint", role: "alert" }),
    h("button", { class: "primary" }, "Sign in"),
    provider,
  );
}

/** @param {string} complaint */
function showForm(complaint) {
  if (!find(".login")) {
    find("main").replaceChildren(loginForm());
    find("#token").focus();
  }
  find("#complaint").textContent = complaint;
}
