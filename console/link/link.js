// The login's link to the gateway, which is dialled again until it is refused or ended.
import { LoggedOut, shakeHands } from "./handshake.js";
import { LinkLost, Refusal, Socket } from "./socket.js";

const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 4000;
const TICK_GRACE_MS = 10_000;
const PAGE_ROWS = 1000;

/** @typedef {Events & {up: null, down: string, gap: null, loggedOut: string}} News */

export class Link {
  /** @type {Socket | undefined} */
  #socket;
  #news = new EventTarget();
  #life = new AbortController();
  #clockOffsetMs = 0;
  /** @type {string[]} */
  #scopes = [];
  isUp = false;
  /** This login's own row, if it may list operators. @type {OperatorInfo | undefined} */
  self;
  /** Aborted when the login is over. */
  ended = this.#life.signal;

  /** @param {string} [code] */
  constructor(code) {
    void this.#keepUp(code);
  }

  /** @param {string | undefined} code */
  async #keepUp(code) {
    let pauseMs = FIRST_PAUSE_MS;
    while (!this.ended.aborted) {
      const socket = (this.#socket = new Socket());
      let cause = "";
      try {
        const { hello, challenge } = await shakeHands(socket, code);
        code = undefined;
        await this.#begin(socket, hello, challenge.ts);
        pauseMs = FIRST_PAUSE_MS;
        await socket.closed;
      } catch (error) {
        if (error instanceof Refusal) cause = error.message;
        else if (!(error instanceof LinkLost)) {
          this.#emit("loggedOut", error instanceof LoggedOut ? error.message : `This browser cannot keep a login: ${error}`);
          return this.end();
        }
      }
      socket.close();
      this.isUp = false;
      this.#emit("down", cause);
      await new Promise((resolve) => setTimeout(resolve, pauseMs * (0.75 + Math.random() / 2)));
      pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS);
    }
  }

  /** @param {Socket} socket @param {Hello} hello @param {number} gatewayNow */
  async #begin(socket, hello, gatewayNow) {
    this.#scopes = hello.auth.scopes;
    this.#clockOffsetMs = gatewayNow - Date.now();
    socket.expectWithin(1.5 * hello.policy.tickIntervalMs + TICK_GRACE_MS);
    /** @type {number | undefined} */
    let last;
    socket.onEvent = (event, payload, seq) => {
      if (last !== undefined && seq !== undefined && seq !== last + 1) this.#emit("gap", null);
      last = seq ?? last;
      this.#emit(event, payload);
    };
    if (this.may("pairing")) this.self = (await socket.call("operator.list", {})).operators.find((it) => it.isCaller);
    this.isUp = true;
    this.#emit("up", null);
  }

  /** @param {string} name @param {unknown} detail */
  #emit(name, detail) {
    if (!this.ended.aborted) this.#news.dispatchEvent(new CustomEvent(name, { detail }));
  }

  /**
   * @template {keyof News} N
   * @param {N} name
   * @param {(payload: News[N]) => void} listener
   * @param {AbortSignal} [signal]
   */
  on(name, listener, signal) {
    this.#news.addEventListener(name, (event) => listener(/** @type {CustomEvent} */ (event).detail), { signal });
  }

  /**
   * @template {keyof Methods} M
   * @param {M} method
   * @param {Methods[M][0]} params
   * @returns {Promise<Methods[M][1]>}
   */
  call(method, params) {
    return this.isUp && this.#socket ? this.#socket.call(method, params) : Promise.reject(new LinkLost());
  }

  /**
   * @template {"node.list" | "node.pair.list" | "device.pair.list"} M
   * @param {M} method
   * @returns {AsyncGenerator<Methods[M][1]>}
   */
  async *pages(method) {
    /** @type {PageParams} */
    const params = { limit: PAGE_ROWS };
    do {
      const page = await this.call(method, params);
      params.after = page.next;
      yield page;
    } while (params.after !== undefined);
  }

  /** @param {Scope} scope */
  may(scope) {
    return this.holds([`operator.${scope}`]);
  }

  /** @param {string[]} scopes as they are on the wire */
  holds(scopes) {
    const has = (/** @type {string} */ scope) => this.#scopes.includes(scope);
    return has("operator.admin") || scopes.every((it) => has(it) || (it === "operator.read" && has("operator.write")));
  }

  /** Whether the login reaches only the nodes with certain labels. */
  get isLimited() {
    return Object.keys(this.self?.labels ?? {}).length > 0;
  }

  /** Changes when another tab has replaced the login with one of another name or other rights. */
  get terms() {
    return JSON.stringify([this.#scopes, this.self?.name, this.self?.labels]);
  }

  /** By the gateway's clock, which all times on the wire follow. */
  now() {
    return Date.now() + this.#clockOffsetMs;
  }

  end() {
    this.isUp = false;
    this.#life.abort();
    this.#socket?.close();
  }
}
