// The WebRTC connection to the gateway. It signs in again by itself whenever it is lost.

/** @typedef {{user: string, password: string}} Credentials */
/** @typedef {import("./station.js").Report} Report */
/**
 * @typedef {object} Listener
 * @property {(tracks: Map<string, MediaStreamTrack>) => void} opened It gets the tracks to play, by media ID.
 * @property {(report: Report) => void} told
 * @property {(cause: string, isFinal: boolean) => void} lost After a final loss, it does not try again.
 */

/** The gateway pings every second, so this much silence is more than one lost packet. */
const SILENCE_MS = 3500;
const CONNECT_MS = 12000;
/** The least and the most time between two tries. */
const RETRY_MS = [250, 4000];
/** The refusals that another try would get too. */
const FINAL = [400, 403, 404, 413, 422];

class Loss extends Error {
  /**
   * @param {string} message
   * @param {boolean} isFinal
   */
  constructor(message, isFinal = false) {
    super(message);
    this.isFinal = isFinal;
  }
}

/**
 * Posts an offer, and returns the answer.
 * @param {object} signIn
 * @returns {Promise<string>}
 */
async function post(signIn) {
  const response = await fetch("gateway/sessions", {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(signIn),
    signal: AbortSignal.timeout(CONNECT_MS),
  }).catch(() => {
    throw new Loss("The server cannot be reached.");
  });
  const body = await response.json().catch(() => ({}));
  if (response.ok) return body.answer;
  throw new Loss(body.error ?? `The server answers ${response.status}.`, FINAL.includes(response.status));
}

export class Link {
  /** What tells this page's sessions from its user's others. */
  #page = crypto.getRandomValues(new Uint32Array(4)).join("-");
  #isClosed = false;
  /** @type {RTCDataChannel | undefined} */
  #channel;
  /** @type {RTCRtpSender | undefined} */
  #sender;
  /** Ends the try that is under way. @type {(loss: Loss) => void} */
  #lose = () => {};

  /**
   * @param {Credentials} credentials
   * @param {number} trackCount How many voices it can play at once.
   * @param {Listener} listener
   */
  constructor(credentials, trackCount, listener) {
    this.#run(credentials, trackCount, listener);
  }

  /** Sends a command. False if there is no connection. @param {{type: string} & Record<string, unknown>} command */
  send(command) {
    const isOpen = this.#channel?.readyState === "open";
    if (isOpen) this.#channel?.send(JSON.stringify(command));
    return isOpen;
  }

  /** Sends a microphone's sound or, without one, nothing at all. @param {MediaStreamTrack | null} track */
  transmit(track) {
    // It fails only on a connection that has been closed.
    this.#sender?.replaceTrack(track).catch(() => {});
  }

  close() {
    this.send({ type: "sign-out" });
    this.#isClosed = true;
    this.#lose(new Loss("", true));
  }

  /**
   * @param {Credentials} credentials
   * @param {number} trackCount
   * @param {Listener} listener
   */
  async #run(credentials, trackCount, listener) {
    for (let pause = RETRY_MS[0]; !this.#isClosed; pause = Math.min(2 * pause, RETRY_MS[1])) {
      const started = performance.now();
      const loss = await this.#attempt(credentials, trackCount, listener);
      [this.#channel, this.#sender] = [undefined, undefined];
      if (this.#isClosed) return;
      listener.lost(loss.message, loss.isFinal);
      if (loss.isFinal) return;
      if (performance.now() > started + 2 * CONNECT_MS) pause = RETRY_MS[0];
      // Pages that have lost the same server come back at different times.
      await new Promise((resume) => setTimeout(resume, pause * (0.5 + Math.random() / 2)));
    }
  }

  /**
   * Connects, and serves until the connection is lost.
   * @param {Credentials} credentials
   * @param {number} trackCount
   * @param {Listener} listener
   * @returns {Promise<Loss>}
   */
  async #attempt(credentials, trackCount, listener) {
    if (!globalThis.RTCPeerConnection) return new Loss("This browser has WebRTC turned off.", true);
    const peer = new RTCPeerConnection({ bundlePolicy: "max-bundle" });
    const opus = RTCRtpReceiver.getCapabilities("audio")?.codecs.filter(({ mimeType }) => mimeType === "audio/opus");
    const [microphone, ...speakers] = Array.from({ length: 1 + trackCount }, (_, index) =>
      peer.addTransceiver("audio", { direction: index === 0 ? "sendonly" : "recvonly" }),
    );
    for (const transceiver of [microphone, ...speakers]) transceiver.setCodecPreferences?.(opus ?? []);
    const channel = peer.createDataChannel("floor");
    let timer = 0;
    /** @type {Loss} */
    const loss = await new Promise((lose) => {
      this.#lose = lose;
      /** @type {(ms: number, cause: string) => void} */
      const expect = (ms, cause) => {
        clearTimeout(timer);
        timer = setTimeout(() => lose(new Loss(cause)), ms);
      };
      const keepAlive = () => expect(SILENCE_MS, "The connection to the server was lost.");
      channel.onopen = () => {
        keepAlive();
        [this.#channel, this.#sender] = [channel, microphone.sender];
        listener.opened(new Map(speakers.map(({ mid, receiver }) => [mid ?? "", receiver.track])));
      };
      channel.onclose = () => lose(new Loss("The server has closed the connection."));
      channel.onmessage = ({ data }) => {
        keepAlive();
        /** @type {Report} */
        const report = JSON.parse(data);
        if (report.type === "ping") this.send({ type: "pong" });
        else if (report.type === "closed") lose(new Loss(report.cause, report.final));
        else listener.told(report);
      };
      // The gateway learns our address from our first packet, so the offer waits for no candidate.
      (async () => {
        await peer.setLocalDescription();
        const sdp = await post({ ...credentials, page: this.#page, offer: peer.localDescription?.sdp });
        const [, port] = /^a=candidate:.* (\d+) typ /m.exec(sdp) ?? [];
        await peer.setRemoteDescription({ type: "answer", sdp });
        expect(CONNECT_MS, `Voice cannot reach the server's port ${port}, by UDP or by TCP.`);
      })().catch((error) => lose(error instanceof Loss ? error : new Loss(`Voice cannot be set up: ${error}`)));
    });
    clearTimeout(timer);
    [channel.onopen, channel.onmessage] = [null, null];
    peer.close();
    return loss;
  }
}
