// The radio page: one group, one talk button and an emergency button, for any user on a phone or a laptop.

import { find, h, update } from "./dom.js";
import { Station } from "./station.js";
import {
  bindSpaceBar,
  emergenciesOn,
  linkedCredentials,
  nameOf,
  signInForm,
  soon,
  talkButton,
  troubles,
} from "./talk.js";

/** Enough for a group with several talkers, and a private call beside it. */
const TRACKS = 6;
const LOCATE_EVERY_MS = 10000;
/** How long the second press that cancels an emergency is waited for. The first moment is a double tap's. */
const CONFIRM_MS = [400, 5000];

const draw = soon(() => update(find("main"), [station.profile ? radio(station.profile) : signIn()]));
const station = new Station({
  name: "radio",
  trackCount: TRACKS,
  groups: (profile) => [chosenGroup(profile)?.id ?? []].flat(),
  volumeOf: () => 1,
  select: choose,
  draw,
});
/** When the user first pressed to cancel its emergency. */
let cancelAskedAt = 0;
/** @type {{watch: number, last?: GeolocationCoordinates} | undefined} */
let sharing;

/** @param {import("./station.js").Profile} profile */
function chosenGroup({ user, groups }) {
  const kept = sessionStorage.getItem("group") ?? localStorage.getItem(`group of ${user.id}`);
  const audible = groups.filter((group) => !group.obstacle);
  return groups.find(({ id }) => id === kept) ?? audible.find((group) => group.is_default) ?? audible[0] ?? groups[0];
}

/** @param {string} id */
function choose(id) {
  if (!station.profile?.groups.some((group) => group.id === id)) return;
  station.release();
  sessionStorage.setItem("group", id);
  localStorage.setItem(`group of ${station.profile.user.id}`, id);
  station.listen();
}

/** The private or ad hoc call that the user is in, which the talk button is for while it lasts. */
function directCall() {
  return [...station.channels.values()].findLast(({ kind }) => kind === "private" || kind === "ad-hoc");
}

function groupChannel() {
  return station.effective(station.profile && chosenGroup(station.profile)?.id);
}

function keyDown() {
  station.keyDown((directCall() ?? groupChannel())?.id);
}

function reportLocation() {
  const { latitude: north, longitude: east } = sharing?.last ?? {};
  if (north !== undefined && station.state === "connected") station.ask({ type: "locate", north, east });
}

function toggleLocation() {
  if (sharing) navigator.geolocation.clearWatch(sharing.watch);
  /** @type {PositionCallback} */
  const found = ({ coords }) => {
    const isFirst = !sharing?.last;
    Object.assign(sharing ?? {}, { last: coords });
    if (isFirst) reportLocation();
  };
  /** @type {PositionErrorCallback} */
  const failed = ({ code, PERMISSION_DENIED }) => {
    // A position that may no longer be true is not reported again.
    Object.assign(sharing ?? {}, { last: undefined });
    if (code === PERMISSION_DENIED && sharing) toggleLocation();
    station.notify(code === PERMISSION_DENIED ? "The browser refuses your position." : "Your position is not known.");
  };
  const options = { enableHighAccuracy: true };
  sharing = sharing ? undefined : { watch: navigator.geolocation.watchPosition(found, failed, options) };
  draw();
}

function signIn() {
  if (sharing) toggleLocation();
  return signInForm(station, "talkplane radio", "Sign in with your radio's user and password.");
}

/** Who talks, on any channel, or else why nobody can be heard. */
function display() {
  const [channel, call] = [groupChannel(), directCall()];
  const talkers = [...station.channels.values()].flatMap((own) =>
    own.talkers.map((talker) => nameOf(talker) + (own === (call ?? channel) ? "" : ` on ${own.name}`)),
  );
  const quiet = station.state !== "connected" ? "Not connected" : channel ? "Nobody is talking" : "You are in no group";
  const emergencies = [...station.channels.values()].flatMap(emergenciesOn);
  const onclick = () => station.ask({ type: "end", channel: call?.id });
  return h(
    "div",
    { class: "display", "aria-live": "polite" },
    emergencies.map((text) => h("p", { class: "urgent" }, text)),
    call &&
      h(
        "p",
        { class: "direct", "data-key": call.id },
        call.kind === "private" ? `Private call with ${call.name}` : call.name,
        h("button", { type: "button", class: "danger", onclick }, "Hang up"),
      ),
    channel?.kind === "patch" && h("p", { class: "quiet" }, `Patched: ${channel.name}`),
    channel?.problem && h("p", { class: "problem" }, channel.problem),
    talkers.length > 0 && h("p", { class: "talker" }, talkers.join(", ")),
    talkers.length === 0 && !channel?.problem && !station.isLive && h("p", { class: "quiet" }, quiet),
  );
}

/** One press raises an emergency. Cancelling it takes two. @param {import("./station.js").Profile} profile */
function emergencyButton(profile) {
  const group = chosenGroup(profile);
  const raised = [...station.channels.values()].find((own) =>
    own.emergencies.some(({ by }) => by.id === profile.user.id),
  );
  /** @type {(key: string, text: string, onclick: () => void) => HTMLElement} */
  const button = (key, text, onclick) => h("button", { type: "button", id: "emergency", class: key, onclick }, text);
  const waited = () => Date.now() - cancelAskedAt;
  if (!group) return false;
  if (station.unsentEmergency) {
    const text =
      station.state === "connected" ? "Sending the emergency…" : "NOT sent yet. It goes once you are connected.";
    return button("unsent", text, () => station.raiseEmergency(group.id));
  }
  if (!raised) {
    return button("raise", "Emergency", () => {
      station.raiseEmergency(group.id);
      reportLocation();
    });
  }
  return button("cancel", waited() < CONFIRM_MS[1] ? "Press again to cancel it" : "Cancel my emergency", () => {
    if (waited() > CONFIRM_MS[1]) cancelAskedAt = Date.now();
    else if (waited() > CONFIRM_MS[0]) {
      cancelAskedAt = 0;
      station.emergencyProblem = "";
      station.ask({ type: "cancel-emergency", channel: raised.id });
    }
    draw();
  });
}

/** @param {import("./station.js").Profile} profile */
function radio(profile) {
  const chosen = chosenGroup(profile);
  /** @param {Event} event */
  const onchange = ({ target }) => choose(/** @type {HTMLSelectElement} */ (target).value);
  const options = profile.groups.map(({ id, name }) => h("option", { value: id, selected: id === chosen?.id }, name));
  document.title = `${chosen?.name ?? "Radio"} · ${profile.user.name}`;
  return h(
    "div",
    { class: "radio" },
    h(
      "div",
      { class: "who" },
      h("span", { class: `lamp ${station.state}` }),
      h("h1", {}, profile.user.name),
      h(
        "button",
        { type: "button", "aria-pressed": String(Boolean(sharing)), onclick: toggleLocation },
        "Share position",
      ),
      h("button", { type: "button", onclick: () => station.signOut() }, "Sign out"),
    ),
    troubles(station),
    h("select", { "aria-label": "Group", "data-key": chosen?.id, onchange }, options),
    display(),
    talkButton(station, directCall() ?? groupChannel(), keyDown),
    emergencyButton(profile),
  );
}

/** A phone that locks its screen stops the page, and with it the radio. */
function stayAwake() {
  if (station.profile && !document.hidden) navigator.wakeLock?.request("screen").catch(() => {});
}

bindSpaceBar(station, () => true, keyDown);
document.addEventListener("visibilitychange", stayAwake);
addEventListener("pointerup", stayAwake);
setInterval(draw, 500);
setInterval(reportLocation, LOCATE_EVERY_MS);
const linked = linkedCredentials(new URLSearchParams(location.hash.slice(1)));
if (linked) {
  history.replaceState(null, "", location.pathname);
  station.signIn(linked);
} else station.resume();
draw();
