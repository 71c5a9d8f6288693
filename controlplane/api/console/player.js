// Playing recorded bursts one after another. It goes on in every view, under a strip that says what is heard.

import { called, download, request } from "./api.js";
import { find, h, update } from "./dom.js";

/**
 * @typedef {object} Burst
 * @property {string} id
 * @property {string | null} user
 * @property {string | null} alias
 * @property {string} group
 * @property {string | null} private_caller
 * @property {string} started
 * @property {number} seconds
 * @property {string} priority
 * @property {number[] | null} position
 * @property {"kept" | "ciphertext" | "none"} voice
 * @property {number} unrecorded_packets
 * @property {"running" | "ended" | "cut-off"} state
 */
/** @typedef {{bursts: Burst[], next: string | null, unreachable: string[]}} BurstPage */

/** Among how many of the newest bursts a replay looks for one that has voice. */
const LOOK_BACK = 20;
const NOTICE_MS = 6000;

const audio = new Audio();
/** @type {Burst[]} What is still to be heard. The first is playing. */
let queue = [];
/** Counts what has been asked for, so that an answer which comes late plays nothing. */
let turn = 0;
let [played, notice] = [0, ""];

/** The ID of the burst that is playing. */
export function playing() {
  return queue[0]?.id;
}

/** @param {Burst} burst */
export function talkerOf({ user, alias }) {
  return `${called(user) || "A partner's user"}${alias ? ` as ${called(alias)}` : ""}`;
}

function draw() {
  const [burst] = queue;
  /** @type {(text: string, onclick: () => void) => HTMLElement} */
  const button = (text, onclick) => h("button", { type: "button", "data-key": text, onclick }, text);
  const strip =
    burst &&
    h(
      "p",
      { "data-key": "playing" },
      h(
        "span",
        {},
        h("b", {}, "Recording: "),
        `${talkerOf(burst)} on ${called(burst.group)}, ${new Date(burst.started).toLocaleString("sv")}`,
        played + queue.length > 1 && ` (${played + 1} of ${played + queue.length})`,
      ),
      queue.length > 1 && button("Skip", advance),
      button("Stop", stop),
    );
  update(
    find("#player"),
    [strip, notice && h("p", { "data-key": "notice" }, notice)].filter((part) => part instanceof Node),
  );
  dispatchEvent(new Event("refresh"));
}

/** @param {string} text */
function say(text) {
  notice = text;
  setTimeout(() => notice === text && text && say(""), NOTICE_MS);
  draw();
}

function silence() {
  audio.pause();
  URL.revokeObjectURL(audio.src);
  return ++turn;
}

export function stop() {
  silence();
  queue = [];
  draw();
}

function advance() {
  [queue, played] = [queue.slice(1), played + 1];
  playFirst();
}

/** @param {number} own The turn in which `work` was asked for. @param {() => Promise<void>} work */
async function attempt(own, work) {
  try {
    await work();
  } catch (error) {
    if (own !== turn) return;
    queue = [];
    say(`That cannot be played: ${error instanceof Error ? error.message : error}`);
  }
}

async function playFirst() {
  const [own, [burst]] = [silence(), queue];
  draw();
  if (!burst) return;
  await attempt(own, async () => {
    const file = await download(`bursts/${encodeURIComponent(burst.id)}/audio`);
    if (own !== turn) return;
    audio.src = URL.createObjectURL(file);
    await audio.play();
  });
}

/**
 * Plays those of some bursts that have voice, in place of whatever is playing.
 * @param {() => Promise<Burst[]> | Burst[]} choose
 */
export async function play(choose) {
  const own = silence();
  await attempt(own, async () => {
    const bursts = (await choose()).filter(({ voice }) => voice === "kept");
    if (own !== turn) return;
    [queue, played] = [bursts, 0];
    say(bursts.length > 0 ? "" : "There is no recorded voice to play.");
    await playFirst();
  });
}

/** Plays the last transmission that has ended. @param {Record<string, string>} terms */
export function replay(terms) {
  return play(async () => {
    /** @type {BurstPage} */
    const { bursts } = await request(`bursts?${new URLSearchParams({ ...terms, limit: String(LOOK_BACK) })}`);
    const audible = bursts.filter(({ voice }) => voice === "kept");
    return [...audible.filter(({ state }) => state !== "running"), ...audible].slice(0, 1);
  });
}

audio.onended = advance;
addEventListener("signout", stop);
