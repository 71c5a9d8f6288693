// The dispatcher's dialogs: choosing groups, calling people, and patching.

import { entries, request, short } from "./api.js";
import { ask, h } from "./dom.js";

/** @typedef {import("./station.js").Station} Station */
/** @typedef {{id: string, name: string, note?: string | null, isTicked?: boolean}} Choice */

/** How many signed-in users are offered. Any other can be typed. */
const MOST_OFFERED = 1000;

/**
 * Boxes to tick, below a search if they are many.
 * @param {Choice[]} choices
 */
function ticks(choices) {
  const fold = (/** @type {string} */ text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const rows = choices.map(({ id, name, note, isTicked }) =>
    h(
      "label",
      {},
      h("input", { type: "checkbox", name: "chosen", value: id, checked: Boolean(isTicked) }),
      h("span", {}, name, note && h("small", { class: "quiet" }, note)),
    ),
  );
  /** @param {Event} event */
  const oninput = ({ target }) => {
    const wanted = fold(/** @type {HTMLInputElement} */ (target).value.trim());
    rows.forEach((row, index) => {
      row.hidden = !fold(choices[index].name).includes(wanted);
    });
  };
  /** Enter in the search must not send the form. @param {Event} event */
  const onkeydown = (event) => /** @type {KeyboardEvent} */ (event).key !== "Enter";
  const search = h("input", { type: "search", placeholder: "Search", "aria-label": "Search", oninput, onkeydown });
  return [choices.length > 8 && search, h("div", { class: "ticks" }, rows)];
}

/** @param {HTMLFormElement} form */
function ticked(form) {
  return new FormData(form).getAll("chosen").map(String);
}

/** The users who are signed in, other than the dispatcher's own. @param {Station} station */
async function others(station) {
  /** @type {{registrations: {user: string, name?: string}[]}} */
  const { registrations } = await request(`registrations?limit=${MOST_OFFERED}`).catch(() => ({ registrations: [] }));
  const all = registrations.filter(({ user }) => user !== station.profile?.user.id);
  return all.map(({ user, name }) => ({ id: user, name: name ?? short(user) }));
}

/**
 * @param {import("./station.js").Group[]} groups
 * @param {string[]} listened
 * @param {(groups: string[]) => void} listen
 */
export function chooseGroups(groups, listened, listen) {
  const choices = groups.map(({ id, name, obstacle }) => ({
    id,
    name,
    note: obstacle,
    isTicked: listened.includes(id),
  }));
  const none = groups.length === 0 && h("p", {}, "This user is a member of no group.");
  ask("Groups to listen to", [none, ...ticks(choices)], "Listen", async (form) => listen(ticked(form)));
}

/**
 * @param {Station} station
 * @param {string} user Whom the form begins with.
 */
export function callPrivately(station, user = "") {
  const list = h("datalist", { id: "callees" });
  others(station).then((all) => list.append(...all.map(({ id, name }) => h("option", { value: short(id) }, name))));
  const input = h("input", { name: "user", list: "callees", value: user, required: true, autocomplete: "off" });
  ask("Private call", [h("label", { class: "field" }, "User", input), list], "Call", async (form) =>
    station.ask({ type: "call-private", user: new FormData(form).get("user") }),
  );
}

/** @param {Station} station */
export function callAdHoc(station) {
  const known = h("div", {});
  others(station).then((all) => known.append(...ticks(all).filter((part) => part !== false)));
  const typed = h("label", { class: "field" }, "Users and aliases, typed or ticked", h("input", { name: "typed" }));
  ask("Ad hoc call", [typed, known], "Call", async (form) => {
    const users = [...ticked(form), ...entries(String(new FormData(form).get("typed")))];
    if (users.length === 0) throw new Error("Choose at least one user.");
    station.ask({ type: "call-ad-hoc", users });
  });
}

/**
 * @param {Station} station
 * @param {string} selected
 */
export function patchGroups(station, selected) {
  const free = [...station.channels.values()].filter(
    (own) => own.kind === "group" && !own.patched_into && !own.problem,
  );
  const about = h(
    "p",
    { class: "quiet" },
    "Their members hear each other, and share one floor, until the patch is undone.",
  );
  const choices = free.map(({ id, name }) => ({ id, name, isTicked: id === selected }));
  ask("Patch groups together", [about, ...ticks(choices)], "Patch", async (form) => {
    if (ticked(form).length < 2) throw new Error("Choose at least two groups.");
    station.ask({ type: "patch", groups: ticked(form) });
  });
}

/**
 * @param {Station} station
 * @param {import("./station.js").Channel} patch
 */
export function undoPatch(station, { id, name }) {
  const effect = h("p", {}, "Its call ends, and each group is on its own again.");
  ask(`Undo the patch of ${name}?`, [effect], "Undo the patch", async () => station.ask({ type: "end", channel: id }));
}
