// The frame of the console: the views and their keys, and keeping the page current.

import { accounts, changePassword } from "./accounts.js";
import { isRefusal, request, server } from "./api.js";
import { calls } from "./calls.js";
import { closeAllDialogs, closeDialog, hasDialog, isAdministrator } from "./dialog.js";
import { directory } from "./directory.js";
import { dispatch, selectedTerms, station } from "./dispatch.js";
import { find, h, panel, update } from "./dom.js";
import { emergencies, fetchEmergencies, showEmergencies } from "./emergencies.js";
import { sources } from "./freshness.js";
import { audit, history } from "./logs.js";
import { members } from "./members.js";
import { replay } from "./player.js";
import { recordings, searchTerms } from "./recordings.js";
import { leave, resumeAtProvider, signIn, signOut } from "./session.js";
import { showStatus } from "./status.js";
import { linkedCredentials } from "./talk.js";
import { sample, workers } from "./workers.js";

const POLL_MS = 500;
/** How often the views in `SLOW` are asked for again, unless the user does something. */
const SLOW_MS = 5000;

/** @type {Record<string, (detail: string | undefined) => Promise<HTMLElement>>} */
const VIEWS = {
  dispatch,
  calls,
  workers,
  users: () => directory("users"),
  groups: (group) => (group ? members(decodeURIComponent(group)) : directory("groups")),
  history,
  audit,
  emergencies,
  recordings,
  accounts,
};
const NAMES = Object.keys(VIEWS);
const SLOW = ["users", "groups", "history", "audit", "recordings", "accounts"];
let [latest, underWay, dueAt] = [0, 0, 0];

/** The view that the address names, and what follows its name. */
function chosen() {
  const [wanted, detail] = location.hash.slice(1).split("/");
  return { name: NAMES.includes(wanted) ? wanted : "calls", detail };
}

/** @param {string} current */
function showNav(current) {
  update(
    find("nav"),
    NAMES.filter((name) => name !== "accounts" || isAdministrator()).map((name) =>
      h(
        "a",
        { href: `#${name}`, "aria-current": name === current && "page", "aria-keyshortcuts": NAMES.indexOf(name) },
        h("kbd", {}, NAMES.indexOf(name)),
        name[0].toUpperCase() + name.slice(1),
      ),
    ),
  );
}

/**
 * Draws the chosen view. Unless the user has asked, it waits for the last request, and for the tab to be seen.
 * A browser's tabs share six connections, and the emergencies must always find one free.
 * @param {boolean} isAskedFor
 */
async function showView(isAskedFor) {
  const isWanted = isAskedFor || (underWay === 0 && !document.hidden && Date.now() >= dueAt);
  if (!server.token || !isWanted) return;
  const [{ name, detail }, turn] = [chosen(), ++latest];
  // An answer that comes late must not replace a newer one.
  const isCurrent = () => turn === latest && Boolean(server.token);
  showNav(name);
  underWay++;
  try {
    const view = await VIEWS[name](detail);
    if (!isCurrent()) return;
    const periodMs = SLOW.includes(name) ? SLOW_MS : 0;
    dueAt = Date.now() + periodMs;
    view.dataset.key = name;
    update(find("main"), [view]);
    sources.view.succeed(periodMs + 2 * POLL_MS);
  } catch (error) {
    if (!isCurrent()) return;
    dueAt = 0;
    if (find("main").firstElementChild?.getAttribute("data-key") !== name) {
      update(find("main"), [panel("This view cannot be shown just now", [])]);
    }
    sources.view.fail(error);
  } finally {
    underWay--;
  }
}

/**
 * Asks for something again and again, and shows it. Each such loop waits for nothing but its own answer.
 * @template T
 * @param {(typeof sources)["status"]} source
 * @param {() => Promise<T>} read
 * @param {(answer: T) => void} show
 */
async function poll(source, read, show) {
  let wake = () => {};
  for (const kind of ["signin", "refresh"]) addEventListener(kind, () => wake());
  for (;;) {
    const { token } = server;
    try {
      const answer = token && (await read());
      if (answer && token === server.token) {
        show(answer);
        source.succeed(POLL_MS);
      }
    } catch (error) {
      if (token === server.token && isRefusal(error, 401)) signOut("The server no longer accepts your token.");
      else if (token === server.token) source.fail(error);
    }
    await new Promise((resume) => {
      wake = () => resume(undefined);
      setTimeout(wake, POLL_MS);
    });
  }
}

/**
 * Signs in with the token in the address, if it has one, and takes that out of the browser's history.
 * With a user and a password beside it, the link opens the dispatcher's position.
 */
function followLink() {
  const linked = new URLSearchParams(location.hash.slice(1));
  const [token, credentials] = [linked.get("token"), linkedCredentials(linked)];
  if (token) {
    window.history.replaceState(null, "", credentials ? "#dispatch" : "#calls");
    if (server.token) signOut();
    signIn(token).then(() => server.token && credentials && station.signIn(credentials));
  }
  return Boolean(token);
}

/** Replays the last transmission of those that the view is about. */
function replayLast() {
  const { name } = chosen();
  replay(name === "recordings" ? searchTerms() : name === "dispatch" ? selectedTerms() : {});
}

addEventListener("keydown", (event) => {
  if (event.key === "Escape") return hasDialog() ? closeDialog() : find("main").focus();
  const isTyping = event.target instanceof Element && event.target.closest("input, select, textarea");
  if (isTyping || hasDialog() || !server.token || event.ctrlKey || event.metaKey || event.altKey) return;
  if (/^\d$/.test(event.key) && NAMES[Number(event.key)]) location.hash = NAMES[Number(event.key)];
  else if (event.key === "/") find("[type=search]")?.focus();
  else if (event.key === "r" && !event.repeat && !server.status?.read_only) replayLast();
  else if (event.key === "n") find("#add")?.click();
  else return;
  event.preventDefault();
});
addEventListener("hashchange", () => {
  if (followLink() || !server.token) return;
  closeAllDialogs();
  find("main").focus();
  find("main").scrollTo(0, 0);
  showView(true);
});
for (const kind of ["signin", "refresh"]) addEventListener(kind, () => showView(true));
document.addEventListener("visibilitychange", () => showView(!document.hidden));
find("#sign-out").onclick = leave;
find("#operator").onclick = changePassword;
// A link to the view that is behind a dialog changes no address.
find("#emergencies").onclick = ({ target }) => {
  if (target instanceof HTMLAnchorElement && target.hash === location.hash) dispatchEvent(new Event("hashchange"));
};
// A new emergency takes room from the view, which must not push the focus out of sight.
new ResizeObserver(() => {
  const focused = document.querySelector("#stage :focus-visible:not([tabindex='-1'])");
  (focused?.closest(".field:not(.wide)") ?? focused)?.scrollIntoView({ block: "nearest" });
}).observe(find("#stage"));

const stored = sessionStorage.getItem("token");
if (!followLink() && !resumeAtProvider()) stored ? signIn(stored) : signOut();
poll(sources.emergencies, fetchEmergencies, showEmergencies);
poll(
  sources.status,
  () => request("status"),
  (/** @type {import("./api.js").Status} */ status) => {
    server.status = status;
    sample(status);
    showStatus(status);
  },
);
setInterval(() => showView(false), POLL_MS);
