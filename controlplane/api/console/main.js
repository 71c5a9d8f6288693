// The frame of the console: signing in, the views and their keys, and keeping the page current.

import { request, server, Unauthorised } from "./api.js";
import { calls } from "./calls.js";
import { directory } from "./directory.js";
import { find, h, update } from "./dom.js";
import { showEmergencies } from "./emergencies.js";
import { audit, history } from "./lists.js";
import { follow } from "./timeline.js";
import { sample, workers } from "./workers.js";

const POLL_MS = 500;
/** How often the other views are asked for again, unless the user does something. */
const SLOW_MS = 5000;

/** @type {Record<string, (detail: string | undefined) => Promise<HTMLElement>>} */
const VIEWS = { calls, workers, users: () => directory("users"), groups: () => directory("groups"), history, audit };
const NAMES = Object.keys(VIEWS);
let [latest, drawnAt] = [0, 0];

/** @param {string} token */
function signIn(token) {
  server.token = token;
  sessionStorage.setItem("token", token);
  refresh(true);
}

/** @param {string} complaint */
function showSignIn(complaint) {
  server.token = "";
  server.status = undefined;
  const input = /** @type {HTMLInputElement} */ (
    h("input", { type: "password", id: "token", autocomplete: "current-password" })
  );
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    signIn(input.value.trim());
  };
  for (const part of ["nav", "#gauges", "#emergencies", "#trouble"]) find(part).replaceChildren();
  find("main").replaceChildren(
    h(
      "form",
      { class: "login", onsubmit },
      h("label", {}, "The site file's api.token or api.read_token", input),
      h("button", { class: "primary" }, "Sign in"),
      h("p", { class: "error", role: "alert" }, complaint),
    ),
  );
  input.focus();
}

/** @param {(string | false | null)[]} troubles */
function showTroubles(troubles) {
  update(
    find("#trouble"),
    troubles.flatMap((trouble) => (trouble ? h("p", {}, trouble) : [])),
  );
}

/** @param {import("./api.js").Status} status */
function showStatus({ gauges, healthy, link_up, overloads, store_error }) {
  update(
    find("#gauges"),
    ["calls", "legs", "clients"].map((name) =>
      h("span", {}, h("b", {}, gauges[name].toLocaleString("en")), ` ${name}`),
    ),
  );
  showTroubles([
    !healthy && "A worker has stalled.",
    !link_up && "The media link is down.",
    gauges.media_nodes === 0 && "No media node takes new calls.",
    store_error && `Changes cannot be stored: ${store_error}`,
    ...overloads.map(({ cause }) => `Overload: ${cause}.`),
    gauges.partners_down > 0 && `Partner systems that do not answer: ${gauges.partners_down}`,
    gauges.draining > 0 && "The server is draining: it takes no new calls, except emergency calls.",
  ]);
}

/** @param {boolean} isAskedFor */
async function showView(isAskedFor) {
  const [wanted, detail] = location.hash.slice(1).split("/");
  const name = NAMES.includes(wanted) ? wanted : "calls";
  if (!isAskedFor && NAMES.indexOf(name) > 1 && Date.now() < drawnAt + SLOW_MS) return;
  const turn = ++latest;
  const view = await VIEWS[name](detail);
  // An answer that comes late must not replace a newer one.
  if (turn !== latest || !server.status) return;
  drawnAt = Date.now();
  view.dataset.key = name;
  update(find("main"), [view]);
  update(
    find("nav"),
    NAMES.map((other, index) =>
      h(
        "a",
        { href: `#${other}`, "aria-current": other === name && "page", "aria-keyshortcuts": index + 1 },
        h("kbd", {}, index + 1),
        other[0].toUpperCase() + other.slice(1),
      ),
    ),
  );
}

/** @param {boolean} isAskedFor */
async function refresh(isAskedFor) {
  if (!server.token) return;
  try {
    /** @type {import("./api.js").Status} */
    const status = await request("status");
    server.status = status;
    sample(status);
    showStatus(status);
    await showEmergencies();
    // A slow list must not hold up the next look for emergencies.
    showView(isAskedFor).catch((error) => showTroubles([`This view cannot be shown: ${error.message}`]));
  } catch (error) {
    if (error instanceof Unauthorised) showSignIn("The server does not accept that token.");
    else
      showTroubles([
        `The server cannot be reached, so this page is out of date: ${error instanceof Error ? error.message : error}`,
      ]);
  }
}

addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.closest("input, dialog");
  if (event.key === "Escape" && !document.querySelector("dialog[open]")) find("main").focus();
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  if (NAMES[Number(event.key) - 1]) location.hash = NAMES[Number(event.key) - 1];
  else if (event.key === "/") find("[type=search]")?.focus();
  else if (event.key === "n") find("#add")?.click();
  else return;
  event.preventDefault();
});
addEventListener("hashchange", () => refresh(true));
addEventListener("refresh", () => refresh(true));

const linked = new URLSearchParams(location.hash.slice(1)).get("token");
if (linked) window.history.replaceState(null, "", "#calls");
if (linked || server.token) signIn(linked ?? server.token);
else showSignIn("");
follow();
for (;;) {
  await new Promise((resume) => setTimeout(resume, POLL_MS));
  await refresh(false);
}
