// Who spoke when: searching, playing and exporting the recordings, and their holds.

import { called, download, exchange, isRefusal, request } from "./api.js";
import { actButton, action, adminButton, ask, isAdministrator, plainly } from "./dialog.js";
import { chip, h, panel, save, table } from "./dom.js";
import { Pager, urgency } from "./lists.js";
import { play, playing, replay, stop, talkerOf } from "./player.js";

/** @typedef {import("./player.js").Burst} Burst */
/** @typedef {{name: string, group: string | null, user: string | null, call: number | null, since: string | null, until: string | null, emergency: boolean, by: string, missing_on: string[]}} Hold */

/** The most bursts that are played as one stretch. */
const LONGEST_STRETCH = 1000;
const pager = new Pager("bursts", {}, { isSearchable: false });
/** @type {Record<string, string>} What has been typed into each field. */
let typed = {};

/** The terms of the search that is shown. */
export function searchTerms() {
  return Object.fromEntries(Object.entries(pager.parameters).filter(([, value]) => value));
}

/** @param {string} time */
function when(time) {
  return new Date(time).toLocaleString("sv");
}

/** @param {string} label @param {string} name @param {string} type */
function term(label, name, type) {
  /** @param {Event} event */
  const onchange = (event) => {
    const { value, checked } = /** @type {HTMLInputElement} */ (event.target);
    const time = new Date(value);
    // A year that is still being typed is no limit yet.
    const limit = time.getFullYear() >= 2000 && time.getFullYear() < 3000 ? time.toISOString() : "";
    typed[name] = value;
    pager.parameters[name] = { checkbox: checked ? "true" : "", "datetime-local": limit }[type] ?? value.trim();
    pager.go([]);
  };
  const state = type === "checkbox" ? { checked: Boolean(pager.parameters[name]) } : { value: typed[name] };
  return h("label", { class: type, "data-key": name }, label, h("input", { type, name, onchange, ...state }));
}

function playAll() {
  return play(async () => {
    const query = new URLSearchParams({ ...searchTerms(), limit: String(LONGEST_STRETCH) });
    /** @type {import("./player.js").BurstPage} */
    const { bursts, next } = await request(`bursts?${query}`);
    if (next) throw new Error(`it has over ${LONGEST_STRETCH} bursts. Choose a shorter time.`);
    return bursts.toReversed();
  });
}

/** Some terms in words. @param {Partial<Record<keyof Hold, unknown>>} terms */
function inWords({ emergency, user, group, call, since, until }) {
  return [
    emergency ? "Emergency bursts" : "All bursts",
    user && `of ${called(String(user))}`,
    group && `on ${called(String(group))}`,
    call && `in call ${call}`,
    since && `from ${when(String(since))}`,
    until && `until ${when(String(until))}`,
  ]
    .filter(Boolean)
    .join(" ");
}

function exportAll() {
  const terms = searchTerms();
  const about = "A tar file with a WAV file for each burst, and a manifest. The audit trail notes that you took it.";
  ask("Export these recordings", [h("p", {}, `${inWords(terms)}.`), h("p", {}, about)], "Export", async () => {
    save(await download(`bursts/export?${new URLSearchParams(terms)}`), "recordings.tar");
  });
}

function placeHold() {
  const terms = searchTerms();
  const content = [
    h("p", {}, `${inWords(terms)} will be kept until an administrator releases the hold.`),
    h("label", { class: "field wide" }, "The incident's name", h("input", { name: "name", required: true })),
  ];
  ask("Hold these recordings", content, "Place the hold", (form) => {
    const path = `holds/${encodeURIComponent(String(new FormData(form).get("name")))}`;
    return exchange(path, { method: "PUT", body: { ...terms, emergency: Boolean(terms.emergency) } });
  });
}

/** @param {Burst} burst */
function marks({ priority, voice, unrecorded_packets: lost, state }) {
  return [
    urgency(priority),
    state === "running" && chip("talking"),
    state === "cut-off" && chip("cut off", "wait"),
    lost > 0 && chip(`gap of ${(lost / 50).toFixed(1)} s`, "wait"),
    voice === "ciphertext" && chip("ciphertext"),
    voice === "none" && chip("no voice"),
  ];
}

/** @param {Burst} burst */
function playButton(burst) {
  const [text, onclick] = playing() === burst.id ? ["Stop", stop] : ["Play", () => play(() => [burst])];
  const label = `${text}: ${talkerOf(burst)}, ${when(burst.started)}`;
  return burst.voice === "kept" && actButton(text, { "aria-label": label, onclick });
}

/** @param {Hold[]} holds */
function holdList(holds) {
  /** @param {Hold} hold */
  const release = (hold) =>
    action({
      text: "Release",
      question: `Release the hold “${hold.name}”?`,
      effects: [`${inWords(hold)}: those that are past their time are deleted at once, and for good.`],
      verb: "Release the hold",
      path: `holds/${encodeURIComponent(hold.name)}`,
    });
  const rows = holds.map((hold) => {
    const lack = hold.missing_on.length > 0 && chip(`not on ${hold.missing_on.join(", ")}`, "wait");
    return /** @type {[string, ...import("./dom.js").Child[][]]} */ ([
      hold.name,
      [hold.name],
      [inWords(hold), " ", lack],
      [hold.by],
      [isAdministrator() && release(hold)],
    ]);
  });
  return panel("Holds", [], table(["Name", "Keeps", "Placed by", ""], rows, ""));
}

export async function recordings() {
  /** @type {Burst[]} */
  let bursts = [];
  let [holds, problem] = [/** @type {Hold[]} */ ([]), ""];
  try {
    /** @type {[Burst[], {holds: Hold[], unreachable: string[]}]} */
    const [found, kept] = await Promise.all([pager.items(), request("holds")]);
    [bursts, holds] = [found, kept.holds];
    if (kept.unreachable.length > 0) {
      problem = `Some recordings may be missing, since these media nodes do not answer: ${kept.unreachable.join(", ")}.`;
    }
  } catch (error) {
    // A mistake in a field must leave the fields there to be mended.
    if (!isRefusal(error, 422)) throw error;
    problem = plainly(error instanceof Error ? error.message : "");
  }
  const hasTerms = Object.keys(searchTerms()).length > 0;
  const isAudible = bursts.some(({ voice }) => voice === "kept");
  const tools = [
    isAudible &&
      actButton("Replay the last (R)", {
        "data-key": "replay",
        "aria-keyshortcuts": "R",
        onclick: () => replay(searchTerms()),
      }),
    isAudible && actButton("Play all", { "data-key": "all", onclick: playAll }),
    hasTerms && actButton("Hold…", { "data-key": "hold", onclick: placeHold }),
    bursts.length > 0 && adminButton("Export…", { "data-key": "export", onclick: exportAll }),
    ...pager.tools(),
  ];
  const list = panel(
    "Recordings",
    tools,
    h(
      "div",
      { class: "terms", role: "search", "data-key": "terms" },
      term("Group", "group", "text"),
      term("Talker", "user", "text"),
      term("From", "since", "datetime-local"),
      term("Until", "until", "datetime-local"),
      term("Only emergencies", "emergency", "checkbox"),
    ),
    problem && h("p", { class: "warning", role: "alert", "data-key": "problem" }, problem),
    table(
      ["Began", "Talker", "Group or callee", "Length", "Position", "Marks", ""],
      bursts.map((burst) => [
        burst.id,
        when(burst.started),
        talkerOf(burst),
        [called(burst.group), " ", burst.private_caller && chip(`private, from ${called(burst.private_caller)}`)],
        `${burst.seconds.toFixed(1)} s`,
        burst.position?.map((degrees) => degrees.toFixed(4)).join(", "),
        marks(burst),
        playButton(burst),
      ]),
      hasTerms ? "No burst meets those terms. Write a whole name or ID." : "Nobody has talked yet.",
    ),
  );
  return h("div", { class: "recordings" }, list, holds.length > 0 && holdList(holds));
}

addEventListener("signout", () => {
  [pager.parameters, pager.trail, typed] = [{}, [], {}];
});
