// Talks to the control API.

export class Problem extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

// The token lasts as long as the tab, where the browser allows that, and never goes into a URL.
let token = "";
try {
  token = sessionStorage.getItem("token") ?? "";
} catch { /* storage is off */ }

export const hasToken = () => token !== "";

export function setToken(text) {
  token = text;
  try {
    sessionStorage.setItem("token", text);
  } catch { /* storage is off */ }
}

let skew = 0;

// now is the time by the proxy's clock, to a second or so.
export const now = () => Date.now() + skew;

export async function request(method, path, body) {
  const headers = {};
  if (token) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
  if (body) headers["Content-Type"] = "application/json";
  let response, reply;
  try {
    response = await fetch(path, { method, headers, body: JSON.stringify(body), cache: "no-store", signal: AbortSignal.timeout(30_000) });
    reply = await response.json();
  } catch {
    throw new Problem(response?.status ?? 0, "the proxy does not answer");
  }
  const offset = Date.parse(response.headers.get("Date")) + 500 - Date.now();
  if (Math.abs(offset - skew) > 2000) skew = offset;
  if (!response.ok) throw new Problem(response.status, reply.detail ?? response.statusText);
  return reply;
}

// pathOf returns the path of a call or a session. For names of dots alone, see withDots in console.go.
export const pathOf = (kind, id) =>
  id === "." || id === ".." ? `console/dots/${kind}/${"~".repeat(id.length)}` : `v1/${kind}/${encodeURIComponent(id)}`;

// Poll fetches something again and again, and draws it.
export class Poll {
  #round = 0;
  #timer;

  constructor({ every, fetch, draw, fail, wanted }) {
    Object.assign(this, { every, fetch, draw, fail, wanted });
  }

  // now fetches at once. A reply to any earlier request is stale, and is dropped.
  async now() {
    const round = ++this.#round;
    const began = performance.now();
    clearTimeout(this.#timer);
    try {
      const reply = await this.fetch();
      if (round === this.#round) this.draw(reply);
    } catch (error) {
      if (round === this.#round) this.fail(error);
    }
    if (round !== this.#round) return;
    // What is slow to answer is asked for less often, so an open console costs a busy proxy little.
    const pause = Math.min(Math.max(this.every, 10 * (performance.now() - began)), 10_000);
    this.#timer = setTimeout(() => this.wanted() && this.now(), pause);
  }

  stop() {
    this.#round++;
    clearTimeout(this.#timer);
  }
}
