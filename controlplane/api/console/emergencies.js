// Each person's emergency, imminent peril or alert. They stand above every view and dialog, and in the tab's title.

import { called, request, server } from "./api.js";
import { action } from "./dialog.js";
import { chip, duration, find, h, panel, table, update } from "./dom.js";
import { setTitle } from "./freshness.js";
import { Pager } from "./lists.js";

/**
 * @typedef {object} Declaration
 * @property {number} id
 * @property {keyof typeof KINDS} kind
 * @property {string} user
 * @property {string | null} alias
 * @property {string | null} group
 * @property {string | null} other_party
 * @property {number | null} call
 * @property {number} seconds
 * @property {number[] | null} position
 * @property {number | null} position_seconds
 */

/** The words for one and for several of each kind, the most serious first. */
const KINDS = {
  emergency: ["emergency", "emergencies"],
  "imminent-peril": ["imminent peril", "imminent perils"],
  alert: ["alert", "alerts"],
};
/** The age from which a position is marked as old. */
const OLD_SECONDS = 120;
const isSpacious = matchMedia("(min-width: 900px) and (min-height: 700px)");
const pager = new Pager("declarations", {}, { isSearchable: false });

/** @type {Declaration[]} What stood at the last poll, the most serious first. */
let standing = [];

/** @param {Declaration} declaration */
function who({ user, alias }) {
  return called(user) + (alias ? ` as ${called(alias)}` : "");
}

/** @param {Declaration} declaration */
function where({ group, other_party }) {
  return group ? `on ${called(group)}` : `in a private call with ${called(other_party)}`;
}

/** @param {number} seconds */
function age(seconds) {
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

/** @param {Declaration} declaration */
function whereabouts({ position, position_seconds: seconds }) {
  if (!position) return h("span", { class: "position" }, "no position");
  const isOld = seconds === null || seconds >= OLD_SECONDS;
  return h(
    "span",
    { class: "position" },
    `at ${position.map((degrees) => degrees.toFixed(4)).join(", ")} `,
    h("span", { class: isOld ? "age old" : "age" }, seconds === null ? "(age unknown)" : `(${age(seconds)} ago)`),
  );
}

/** The link to a declaration's call, and the button that ends it alone. @param {Declaration} declaration */
function tools(declaration) {
  const { id, kind, user, group, call } = declaration;
  const [word] = KINDS[kind];
  const others = standing.filter((other) => other.id !== id && (group ? other.group === group : other.call === call));
  const names = others.slice(0, 5).map((other) => `${called(other.user)}'s ${KINDS[other.kind][0]}`);
  const more = others.length > names.length ? ` and ${others.length - names.length} more` : "";
  return [
    call !== null &&
      h(
        "a",
        { href: `#calls/${call}`, "aria-label": `Open the call of ${called(user)} ${where(declaration)}` },
        "Open call",
      ),
    action({
      text: `End ${word}`,
      question: `End ${called(user)}'s ${word} ${where(declaration)}?`,
      effects: [
        `Do this only when ${called(user)} is safe.`,
        names.length > 0 && `Still standing afterwards: ${names.join(", ")}${more}.`,
      ],
      verb: `End ${called(user)}'s ${word}`,
      path: `declarations/${id}`,
    }),
  ];
}

/** @param {Declaration} declaration */
function banner(declaration) {
  return h(
    "div",
    { class: `banner ${declaration.kind}`, "data-key": declaration.id },
    h(
      "span",
      { class: "who" },
      h("strong", {}, KINDS[declaration.kind][0]),
      ` ${who(declaration)} ${where(declaration)}`,
    ),
    h("span", { class: "facts" }, `for ${duration(declaration.seconds)} · `, whereabouts(declaration)),
    h("span", { class: "tools" }, tools(declaration)),
  );
}

/** How many stand, such as "2 emergencies, 8 alerts". @param {number} total */
function count(total) {
  if (total > standing.length) return `${total.toLocaleString("en")} emergencies and alerts`;
  const each = Object.entries(KINDS).map(([kind, [one, several]]) => {
    const { length } = standing.filter((declaration) => declaration.kind === kind);
    return length > 0 && `${length} ${length === 1 ? one : several}`;
  });
  return each.filter(Boolean).join(", ");
}

/** @returns {Promise<{declarations: Declaration[], total: number}>} */
export function fetchEmergencies() {
  return request("declarations?limit=1000");
}

/**
 * Shows the most serious, the newest and the count. That never needs scrolling, however many stand.
 * @param {{declarations: Declaration[], total: number}} page
 */
export function showEmergencies({ declarations, total }) {
  const known = new Set(standing.map(({ id }) => id));
  standing = declarations;
  const newest = standing.toSorted((a, b) => b.id - a.id).at(0);
  const shown = standing.slice(0, isSpacious.matches ? 3 : 2);
  if (newest && !shown.includes(newest)) shown.splice(-1, 1, newest);
  const summary = h(
    "p",
    { class: "count" },
    h("b", {}, count(total)),
    h(
      "a",
      { href: "#emergencies" },
      total > shown.length ? `Show all ${total.toLocaleString("en")}` : "Show as a list",
    ),
  );
  update(find("#emergencies"), total > 1 ? [...shown.map(banner), summary] : shown.map(banner));
  setTitle(`${total ? `🚨 ${count(total)} · ` : ""}talkplane · ${server.status?.domain}`);

  // A screen reader is told of each once, and not of the times that change every second.
  const news = standing.filter(({ id }) => !known.has(id)).slice(0, 3);
  if (news.length > 0 || total === 0)
    find("#news").textContent = news.map((one) => `${KINDS[one.kind][0]}: ${who(one)} ${where(one)}.`).join(" ");
  const detail = standing.map(({ id, user, group, kind, position }) => ({
    key: String(id),
    user,
    group,
    kind,
    position,
  }));
  dispatchEvent(new CustomEvent("emergencies", { detail }));
}

/** The view that lists them all. */
export async function emergencies() {
  /** @type {Declaration[]} */
  const declarations = await pager.items();
  return panel(
    "Emergencies and alerts",
    pager.tools(),
    table(
      ["Kind", "Who", "Where", "Position", "For", ""],
      declarations.map((one) => [
        one.id,
        chip(KINDS[one.kind][0], one.kind),
        who(one),
        one.group ? called(one.group) : where(one),
        whereabouts(one),
        duration(one.seconds),
        h("span", { class: "tools" }, tools(one)),
      ]),
      "Nobody has an emergency, an imminent peril or an alert.",
    ),
  );
}

addEventListener("signout", () => {
  standing = [];
});
