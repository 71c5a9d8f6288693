// A user's voice in this page: its session, its channels and its talk key. The radio and the dispatcher's position
// both show one of these.

import { Link } from "./link.js";
import { Microphone } from "./microphone.js";
import { Speakers } from "./speakers.js";
import { play, prepareTones } from "./tones.js";

/** @typedef {{id: string, name: string, alias: string | null}} Person */
/** @typedef {{id: string, name: string, is_default: boolean, receive_only: boolean, obstacle: string | null}} Group */
/** @typedef {{user: Person, groups: Group[], may: string[]}} Profile */
/**
 * @typedef {object} Channel
 * @property {string} id
 * @property {"group" | "patch" | "private" | "ad-hoc"} kind
 * @property {string} name
 * @property {"standby" | "calling" | "in-call"} state
 * @property {string | null} problem
 * @property {string | null} patched_into
 * @property {boolean} is_broadcast
 * @property {Person[]} talkers
 * @property {{kind: string, by: Person}[]} emergencies
 */
/**
 * @typedef {{state: "requested"} | {state: "queued", position: number} | {state: "granted", seconds: number | null}
 *   | {state: "denied" | "revoked", cause: string}} Floor
 */
/**
 * What the gateway says.
 * @typedef {{type: "ping"} | {type: "closed", cause: string, final: boolean} | {type: "profile"} & Profile
 *   | {type: "channel"} & Channel | {type: "gone", channel: string, cause: string | null}
 *   | {type: "track", mid: string, channel: string} | {type: "selected", channel: string}
 *   | {type: "floor", number: number, floor: Floor} | {type: "ringing", callers: Person[]}
 *   | {type: "emergency", channel: string, raised: boolean, problem: string | null}
 *   | {type: "notice", text: string}} Report
 */
/**
 * What a page decides for itself.
 * @typedef {object} Page
 * @property {string} name The key under which the tab keeps the sign-in.
 * @property {number} trackCount
 * @property {(profile: Profile) => string[]} groups The groups to listen to.
 * @property {(channel: string) => number} volumeOf
 * @property {(channel: string) => void} select
 * @property {() => void} draw
 */

/** How long a refusal of the floor stays in sight after the key is up, and how long a notice does. */
const [VERDICT_MS, NOTICE_MS] = [4000, 12000];
const MOST_NOTICES = 3;

export class Station {
  /** @type {"signed-out" | "connecting" | "connected"} */
  state = "signed-out";
  /** Why it is signed out, or not connected. */
  problem = "";
  /** @type {Profile | undefined} */
  profile;
  /** @type {Map<string, Channel>} */
  channels = new Map();
  /** The last press of the talk key. @type {{channel: string, floor: Floor, since: number} | undefined} */
  press;
  isKeyDown = false;
  /** @type {Person[]} */
  ringing = [];
  /** @type {{text: string}[]} */
  notices = [];
  /** The channel of an emergency that the server has yet to take. @type {string | undefined} */
  unsentEmergency;
  /** What went wrong with the last emergency. It stays until the next. */
  emergencyProblem = "";
  microphone;
  speakers;
  #page;
  /** @type {Link | undefined} */
  #link;
  #pressNumber = 0;

  /** @param {Page} page */
  constructor(page) {
    this.#page = page;
    this.speakers = new Speakers(page.volumeOf, page.draw);
    this.microphone = new Microphone(() => {
      if (this.microphone.track) this.speakers.unblock();
      else this.#interrupt(this.microphone.problem);
      page.draw();
    });
    // A key that comes up in another window is never seen to.
    addEventListener("blur", () => this.release());
    document.addEventListener("visibilitychange", () => document.hidden && this.release());
    addEventListener("offline", () => this.#interrupt("The network has gone."));
    addEventListener("pagehide", () => this.#link?.send({ type: "sign-out" }));
    for (const kind of ["pointerup", "keydown"]) addEventListener(kind, () => this.#link && prepareTones(), true);
  }

  /** Signs in as this tab did before it was loaded again, if it did. */
  resume() {
    const kept = sessionStorage.getItem(this.#page.name);
    if (kept && !this.#link) this.signIn(JSON.parse(kept));
  }

  /** @param {import("./link.js").Credentials} credentials */
  signIn(credentials) {
    this.signOut();
    this.state = "connecting";
    this.#link = new Link(credentials, this.#page.trackCount, {
      opened: (tracks) => {
        sessionStorage.setItem(this.#page.name, JSON.stringify(credentials));
        this.speakers.replace(tracks);
      },
      told: (report) => {
        this.#take(report);
        this.speakers.adjust();
        this.#page.draw();
      },
      lost: (cause, isFinal) => this.#lose(cause, isFinal),
    });
    this.#page.draw();
  }

  signOut(problem = "") {
    this.release();
    this.#link?.close();
    this.microphone.close();
    this.speakers.replace(new Map());
    sessionStorage.removeItem(this.#page.name);
    this.#link = this.profile = this.press = this.unsentEmergency = undefined;
    Object.assign(this, { state: "signed-out", problem, channels: new Map(), ringing: [], notices: [] });
    this.emergencyProblem = "";
    this.#page.draw();
  }

  /** Asks the gateway for something, and says so if that cannot be done. @param {Parameters<Link["send"]>[0]} command */
  ask(command) {
    if (this.state !== "connected" || !this.#link?.send(command))
      this.notify("Nothing was done: there is no connection.");
  }

  /** Tells the gateway which groups the page wants now. */
  listen() {
    if (this.profile) this.#link?.send({ type: "listen", groups: this.#page.groups(this.profile) });
    this.#page.draw();
  }

  /** The channel that is talked on for this one: its patch, if it is in one. @param {string | undefined} id */
  effective(id) {
    const channel = this.channels.get(id ?? "");
    return this.channels.get(channel?.patched_into ?? "") ?? channel;
  }

  /** Whether the floor is asked for, or held. */
  get isLive() {
    return this.isKeyDown && ["requested", "queued", "granted"].includes(this.press?.floor.state ?? "");
  }

  /**
   * The talk key has gone down.
   * @param {string | undefined} id
   * @param {boolean} broadcast
   */
  keyDown(id, broadcast = false) {
    if (this.isKeyDown) return;
    const channel = this.effective(id)?.id ?? "";
    this.isKeyDown = true;
    this.press = { channel, floor: { state: "requested" }, since: Date.now() };
    const number = ++this.#pressNumber;
    if (this.state !== "connected") this.#follow({ state: "denied", cause: "There is no connection." });
    else if (!channel) this.#follow({ state: "denied", cause: "Choose a group first." });
    else if (!this.microphone.track) this.#follow({ state: "denied", cause: this.microphone.problem });
    else {
      this.#link?.send({ type: "press", channel, number, broadcast });
      this.#link?.transmit(this.microphone.track);
    }
    this.#page.draw();
  }

  /** The talk key has come up. */
  release() {
    if (!this.isKeyDown) return;
    const { press } = this;
    if (this.isLive) {
      this.#link?.transmit(null);
      this.#link?.send({ type: "release" });
      this.press = undefined;
    }
    this.isKeyDown = false;
    setTimeout(() => {
      if (this.press === press) this.press = undefined;
      this.#page.draw();
    }, VERDICT_MS);
    this.#page.draw();
  }

  /** Raises an emergency, now or as soon as there is a connection. @param {string} channel */
  raiseEmergency(channel) {
    [this.unsentEmergency, this.emergencyProblem] = [channel, ""];
    if (this.state === "connected") this.#link?.send({ type: "emergency", channel });
    this.#page.draw();
  }

  /** @param {string} text */
  notify(text) {
    const notice = { text };
    this.notices = [...this.notices.filter((own) => own.text !== text), notice].slice(-MOST_NOTICES);
    setTimeout(() => {
      this.notices = this.notices.filter((own) => own !== notice);
      this.#page.draw();
    }, NOTICE_MS);
    this.#page.draw();
  }

  /** @param {Report} report */
  #take(report) {
    if (report.type === "profile") this.#takeProfile(report);
    else if (report.type === "channel") {
      const isNewCall = !this.channels.has(report.id) && report.state === "in-call";
      if (isNewCall && ["private", "ad-hoc"].includes(report.kind)) play("call");
      this.channels.set(report.id, report);
    } else if (report.type === "gone") {
      const name = this.channels.get(report.channel)?.name;
      if (report.cause) this.notify(name ? `${name}: ${report.cause}` : report.cause);
      this.channels.delete(report.channel);
    } else if (report.type === "track") this.speakers.assign(report.mid, report.channel);
    else if (report.type === "selected") this.#page.select(report.channel);
    else if (report.type === "floor" && report.number === this.#pressNumber && this.isLive) this.#follow(report.floor);
    else if (report.type === "ringing") {
      if (report.callers.length > this.ringing.length) play("call");
      this.ringing = report.callers;
    } else if (report.type === "emergency") {
      const verdict = report.raised ? "An alert was sent, but no emergency call." : "The emergency was NOT sent.";
      [this.unsentEmergency, this.emergencyProblem] = [undefined, report.problem ? `${verdict} ${report.problem}` : ""];
      play(report.raised ? "call" : "denied");
    } else if (report.type === "notice") this.notify(report.text);
  }

  /** The first profile of a connection shows that it works. @param {Profile} profile */
  #takeProfile(profile) {
    const [isFirst, isNewConnection] = [!this.profile, this.state !== "connected"];
    Object.assign(this, { profile, state: "connected", problem: "" });
    this.listen();
    if (isNewConnection && this.unsentEmergency) this.raiseEmergency(this.unsentEmergency);
    if (isFirst) this.microphone.open().then(prepareTones);
  }

  /** @param {Floor} floor */
  #follow(floor) {
    if (!this.press) return;
    if (floor.state !== this.press.floor.state && floor.state !== "requested") play(floor.state);
    Object.assign(this.press, { floor, since: Date.now() });
    if (!this.isLive) this.#link?.transmit(null);
  }

  /** Ends a press that the user has not. @param {string} cause */
  #interrupt(cause) {
    if (!this.isLive) return;
    this.#link?.send({ type: "release" });
    this.#follow({ state: this.press?.floor.state === "granted" ? "revoked" : "denied", cause });
    this.#page.draw();
  }

  /**
   * @param {string} cause
   * @param {boolean} isFinal
   */
  #lose(cause, isFinal) {
    if (this.state === "connected" && !this.isLive) play("lost");
    this.#interrupt(cause);
    if (isFinal) return this.signOut(cause);
    // Nothing that was true of a channel is known to be so now.
    Object.assign(this, { state: "connecting", problem: cause, channels: new Map(), ringing: [] });
    this.#page.draw();
  }
}
