// Turns names, numbers and times into what people read.

import { badge, html } from "./dom.js";

// visible spells out the characters with which a name could hide, or turn the text around it.
export const visible = (text) =>
  text.replace(/[\p{Cc}\u200b\u2028-\u202e\u2066-\u2069]/gu, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);

export const name = (text, full = text) => html("bdi", { title: visible(full) }, visible(text));

// short is the part of an MCPTT ID before its domain.
export const short = (id) => id.match(/^sips?:([^@]+)@/)?.[1] ?? id;

// person names a talker, a request or a leg, with its functional alias.
export function person({ user, alias, leg, id }, brief = true) {
  const shown = brief ? short : (text) => text;
  return html("span", { class: "person" },
    user ? name(shown(user), user) : name(leg ?? id ?? ""),
    alias && [" ", html("span", { class: "alias" }, html("span", { class: "spoken" }, "as "), name(shown(alias), alias))]);
}

export const words = (token) => token.replace(/[_-]/g, " ");

export const priority = (p) => p !== "normal" && badge(words(p), p === "emergency" ? "bad" : "warn");

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = (n) => whole.format(n);
export const brief = (n) => compact.format(n);
export const rate = (n) => (n > 0 && n < 10 ? n.toPrecision(2) : count(n));
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

export function duration(ms) {
  const s = Math.max(0, Math.floor(ms / 1000));
  if (s < 60) return `${s} s`;
  if (s < 3600) return `${Math.floor(s / 60)} min`;
  return s < 172800 ? `${Math.floor(s / 3600)} h` : `${Math.floor(s / 86400)} days`;
}

const clockFormat = new Intl.DateTimeFormat("en-GB", { hour: "2-digit", minute: "2-digit", second: "2-digit", fractionalSecondDigits: 3 });

export const clock = (time) => clockFormat.format(new Date(time));
export const percent = (share) => `${(100 * share).toFixed(2)}%`;
