// What the radio and the dispatcher's position both show: the sign-in, the talk button, and what is wrong.

import { h } from "./dom.js";

/** @typedef {import("./station.js").Station} Station */
/** @typedef {import("./station.js").Channel} Channel */

/** @param {import("./station.js").Person} person */
export function nameOf({ name, alias }) {
  return alias ? `${name} as ${alias}` : name;
}

/** Each person's most serious emergency on a channel, in words. @param {Channel | undefined} channel */
export function emergenciesOn(channel) {
  const all = channel?.emergencies ?? [];
  const isLesser = (/** @type {(typeof all)[number]} */ { kind, by }) =>
    kind === "alert" && all.some((other) => other.by.id === by.id && other.kind === "emergency");
  return all
    .filter((own) => !isLesser(own))
    .map(({ kind, by }) => `${kind[0].toUpperCase()}${kind.slice(1)}${by.id ? `: ${by.name}` : ""}`);
}

/**
 * @param {Station} station
 * @param {string} title
 * @param {string} about
 */
export function signInForm(station, title, about) {
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    const form = new FormData(/** @type {HTMLFormElement} */ (event.target));
    station.signIn({ user: String(form.get("user")).trim(), password: String(form.get("password")) });
  };
  const plain = { required: true, autocapitalize: "none", spellcheck: "false" };
  const isBusy = station.state === "connecting";
  return h(
    "form",
    { class: "voice-login", onsubmit },
    h("h2", {}, title),
    h("p", { class: "quiet" }, about),
    h("label", {}, "User", h("input", { name: "user", autocomplete: "username", autofocus: true, ...plain })),
    h(
      "label",
      {},
      "Password",
      h("input", { name: "password", type: "password", autocomplete: "current-password", ...plain }),
    ),
    h("button", { class: "primary" }, isBusy ? "Signing in…" : "Sign in"),
    h("p", { class: "error", role: "alert" }, station.problem, isBusy && station.problem && " Trying again…"),
  );
}

/**
 * What is wrong, and what waits for the user.
 * @param {Station} station
 */
export function troubles(station) {
  /** @type {(key: string, kind: string, ...content: import("./dom.js").Child[]) => HTMLElement} */
  const line = (key, kind, text, ...buttons) => h("p", { class: kind, "data-key": key }, h("span", {}, text), buttons);
  /** @type {(text: string, onclick: () => void) => HTMLElement} */
  const button = (text, onclick) => h("button", { type: "button", onclick }, text);
  const { microphone, ringing } = station;
  const pickUp = (/** @type {boolean} */ accept) => () => station.ask({ type: "pick-up", accept });
  return h(
    "div",
    { class: "troubles", role: "alert" },
    station.state === "connecting" && line("link", "grave", `${station.problem} You hear nothing. Reconnecting…`),
    station.emergencyProblem && line("emergency", "grave", station.emergencyProblem),
    station.speakers.isBlocked &&
      // Any press on the page lifts the block.
      line(
        "sound",
        "grave",
        "The browser is holding the sound back.",
        button("Turn sound on", () => {}),
      ),
    microphone.problem &&
      line(
        "microphone",
        "warn",
        `${microphone.problem} You can listen, but not talk.`,
        microphone.canRetry && button("Try again", () => microphone.open()),
      ),
    ringing.length > 0 &&
      line(
        `ring ${ringing[0].id}`,
        "ring",
        `${ringing[0].name} is calling.`,
        button("Answer", pickUp(true)),
        button("Decline", pickUp(false)),
      ),
    station.notices.map(({ text }) => line(text, "note", text)),
  );
}

/**
 * How the talk key stands: a class, a headline and a line below it.
 * @param {Station} station
 * @param {Channel | undefined} channel
 * @returns {[string, string, string]}
 */
function standing({ press, state, channels }, channel) {
  const name = channels.get(press?.channel ?? "")?.name ?? "";
  const floor = press?.floor;
  if (floor?.state === "granted") {
    const left = floor.seconds && Math.max(0, Math.ceil(floor.seconds - (Date.now() - (press?.since ?? 0)) / 1000));
    return ["granted", "Talk now", left !== null && left <= 10 ? `${name} · ${left} s left` : name];
  }
  if (floor?.state === "requested") return ["requested", "Wait…", name];
  if (floor?.state === "queued")
    return ["queued", `Queued, no. ${floor.position}`, "Keep holding, and wait for the tone."];
  if (floor) return [floor.state, floor.state === "denied" ? "Denied" : "Revoked", floor.cause];
  if (state !== "connected") return ["off", "Offline", ""];
  return channel ? ["ready", "Hold to talk", channel.name] : ["off", "Choose a group", ""];
}

/**
 * The talk button, for a mouse or a finger. It holds the pointer, so sliding off it does not release the floor.
 * @param {Station} station
 * @param {Channel | undefined} channel The channel that a press would be on.
 * @param {() => void} keyDown
 */
export function talkButton(station, channel, keyDown) {
  const [kind, headline, detail] = standing(station, channel);
  /** @param {Event} event */
  const onpointerdown = (event) => {
    const { button, pointerId, currentTarget } = /** @type {PointerEvent} */ (event);
    if (button !== 0) return;
    /** @type {Element} */ (currentTarget).setPointerCapture(pointerId);
    keyDown();
  };
  const release = () => station.release();
  const handlers = { onpointerdown, onpointerup: release, onpointercancel: release, onlostpointercapture: release };
  return h(
    "button",
    { type: "button", id: "talk", class: kind, "aria-keyshortcuts": "Space", oncontextmenu: () => false, ...handlers },
    h("strong", { "aria-live": "polite" }, headline),
    h("span", {}, detail),
  );
}

/**
 * Makes the space bar the talk key, wherever the focus is not in something that is typed in or ticked.
 * @param {Station} station
 * @param {() => boolean} isInSight
 * @param {() => void} keyDown
 */
export function bindSpaceBar(station, isInSight, keyDown) {
  let isOurs = false;
  addEventListener("keydown", (event) => {
    const isTyping =
      event.target instanceof Element && event.target.closest("input:not([type=range]), textarea, dialog");
    if (event.code !== "Space" || (!isOurs && (isTyping || !station.profile || !isInSight()))) return;
    event.preventDefault();
    if (!event.repeat) keyDown();
    isOurs = true;
  });
  addEventListener("keyup", (event) => {
    if (event.code !== "Space" || !isOurs) return;
    // Otherwise the button that has the focus would be pressed.
    event.preventDefault();
    isOurs = false;
    station.release();
  });
  addEventListener("blur", () => {
    isOurs = false;
  });
}

/**
 * Returns a function that has `draw` run soon, once for any number of calls. A hidden tab runs no animation frames.
 * @param {() => void} draw
 */
export function soon(draw) {
  let isDue = false;
  return () => {
    if (isDue) return;
    isDue = true;
    queueMicrotask(() => {
      isDue = false;
      draw();
    });
  };
}

/** Takes a user and a password out of the address, as a link to a demo has them. @param {URLSearchParams} linked */
export function linkedCredentials(linked) {
  const [user, password] = [linked.get("user"), linked.get("password")];
  return user && password ? { user, password } : undefined;
}
