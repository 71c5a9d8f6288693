// The microphone, and why there is none.

/** @type {Record<string, string>} */
const PROBLEMS = {
  NotAllowedError: "The microphone was refused. Allow it for this site in the browser's settings.",
  NotFoundError: "No microphone was found. Plug one in.",
  NotReadableError: "The microphone cannot be opened. Another program may be using it.",
};

export class Microphone {
  /** @type {MediaStreamTrack | null} */
  track = null;
  /** Why it cannot be used. */
  problem = "";
  /** Whether asking for it again could help. */
  canRetry = false;
  #onChange;
  #turn = 0;

  /** @param {() => void} onChange */
  constructor(onChange) {
    this.#onChange = onChange;
  }

  /** Asks for it. It stays open, so that a press loses no words, but is sent only while the talk key is down. */
  async open() {
    this.close();
    const turn = this.#turn;
    if (!isSecureContext || !navigator.mediaDevices) {
      return this.#set(null, "The microphone needs HTTPS. Open this page by an https:// address.", false);
    }
    this.#set(null, "The browser is asking whether this page may use the microphone.", false);
    try {
      const audio = { channelCount: 1, echoCancellation: true, noiseSuppression: true, autoGainControl: true };
      const [track] = (await navigator.mediaDevices.getUserMedia({ audio })).getAudioTracks();
      if (turn !== this.#turn) return track.stop();
      track.onended = () => this.#set(null, "The microphone was unplugged, or taken away.", true);
      this.#set(track, "", false);
    } catch (error) {
      const problem = PROBLEMS[error instanceof Error ? error.name : ""] ?? `The microphone has failed: ${error}`;
      if (turn === this.#turn) this.#set(null, problem, true);
    }
  }

  close() {
    this.#turn++;
    this.track?.stop();
    this.track = null;
  }

  /**
   * @param {MediaStreamTrack | null} track
   * @param {string} problem
   * @param {boolean} canRetry
   */
  #set(track, problem, canRetry) {
    Object.assign(this, { track, problem, canRetry });
    this.#onChange();
  }
}
