// Playing the gateway's tracks, each at the volume of the channel that it carries.

export class Speakers {
  /** Whether the browser holds sound back until the user has touched the page. */
  isBlocked = false;
  /** @type {Map<string, {audio: HTMLAudioElement, channel?: string}>} */
  #tracks = new Map();
  /** @type {(channel: string) => number} */
  #volumeOf;
  /** @type {() => void} */
  #onChange;

  /**
   * @param {(channel: string) => number} volumeOf From 0 to 1.
   * @param {() => void} onChange
   */
  constructor(volumeOf, onChange) {
    [this.#volumeOf, this.#onChange] = [volumeOf, onChange];
    for (const kind of ["pointerup", "keydown"]) addEventListener(kind, () => this.unblock(), true);
  }

  /** Takes a connection's tracks. Each is silent until it has a channel. @param {Map<string, MediaStreamTrack>} tracks */
  replace(tracks) {
    for (const { audio } of this.#tracks.values()) audio.srcObject = null;
    this.#tracks.clear();
    for (const [mid, track] of tracks) {
      this.#tracks.set(mid, { audio: Object.assign(new Audio(), { srcObject: new MediaStream([track]), volume: 0 }) });
    }
    this.#play();
  }

  /**
   * @param {string} mid
   * @param {string} channel
   */
  assign(mid, channel) {
    Object.assign(this.#tracks.get(mid) ?? {}, { channel });
    this.adjust();
  }

  /** Tries again, now that the user has touched the page or given it the microphone. */
  unblock() {
    if (this.isBlocked) this.#play();
  }

  /** Takes up the volumes as they are now. */
  adjust() {
    for (const { audio, channel } of this.#tracks.values()) {
      const volume = channel ? this.#volumeOf(channel) : 0;
      // Safari on a phone ignores the volume, and heeds only this.
      audio.muted = Boolean(channel) && volume === 0;
      audio.volume = volume;
    }
  }

  #play() {
    this.isBlocked = false;
    for (const { audio } of this.#tracks.values()) {
      audio.play().catch((error) => {
        this.isBlocked ||= error.name === "NotAllowedError";
        this.#onChange();
      });
    }
    this.#onChange();
  }
}
