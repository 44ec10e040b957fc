// Draws control messages as arrows between lifelines, the latest at the bottom.

import { html, nothing, quiet, svg } from "./dom.js";
import { clock, count, percent, person, short, visible } from "./format.js";

const LIFELINES = 5; // the legs that were heard of last; the rest share one
const PROXY = Symbol("proxy");
const OTHERS = Symbol("others");

const TONES = [[/Granted|^Connect/, "good"], [/Deny|Revoke|Disconnect/, "bad"], [/Queue/, "warn"], [/Request|Release/, "accent"]];

export function ladder(messages, legs) {
  if (messages.length === 0) return nothing("No floor message yet.");
  const single = (m) => m.leg && m.count === 1;
  // Where there are many legs, most are only told who talks.
  const takesPart = (m) => legs.size <= LIFELINES || !/Idle|Taken|Floor Ack/.test(m.type);
  const latest = messages.filter((m) => single(m) && takesPart(m)).reverse();
  const columns = [...new Set(latest.map((m) => m.leg))].slice(0, LIFELINES).sort();
  const peerOf = (m) => (single(m) && columns.includes(m.leg) ? m.leg : OTHERS);
  if (messages.some((m) => peerOf(m) === OTHERS)) columns.push(OTHERS);
  columns.splice(Math.ceil(columns.length / 2), 0, PROXY);
  const x = (column) => (columns.indexOf(column) + 0.5) / columns.length;

  const heading = (column) => html("div", { class: column === PROXY && "proxy" },
    column === PROXY ? "proxy" : column === OTHERS ? quiet("others") : person({ leg: column, user: legs.get(column)?.user }));

  const rung = (m) => {
    const peer = peerOf(m);
    const who = single(m) ? visible(short(legs.get(m.leg)?.user ?? m.leg)) : m.count > 1 ? `${count(m.count)} legs` : "a leg that has gone";
    const note = m.count > 1 ? ` ×${count(m.count)}` : peer === OTHERS && m.leg ? ` (${who.slice(0, 16)})` : "";
    const [from, to] = m.outbound ? [x(PROXY), x(peer)] : [x(peer), x(PROXY)];
    const left = x(peer) < x(PROXY);
    return html("li", { "data-key": `${m.time} ${m.type} ${m.outbound} ${m.leg}` }, html("time", {}, clock(m.time)),
      svg("svg", { role: "img", "aria-label": `${m.type} ${m.outbound ? "to" : "from"} ${who}`, class: TONES.find(([kind]) => kind.test(m.type))?.[1] },
        columns.map((c) => svg("line", { class: c === PROXY ? "spine" : "grid", x1: percent(x(c)), x2: percent(x(c)), y1: 0, y2: "100%" })),
        svg("line", { class: "arrow", x1: percent(from), x2: percent(to), y1: 19.5, y2: 19.5 }),
        svg("svg", { x: percent(to), y: 19.5 }, svg("path", { d: to > from ? "M0 0l-8 -3.5v7z" : "M0 0l8 -3.5v7z" })),
        svg("text", { x: percent(x(PROXY)), dx: left ? -12 : 12, y: 14, "text-anchor": left ? "end" : "start" }, m.type + note)));
  };
  return [html("div", { class: "lifelines", "aria-hidden": "true" }, columns.map(heading)),
    html("div", { class: "rungs", tabindex: 0, role: "group", "aria-label": "Floor messages" }, html("ol", {}, messages.map(rung)))];
}
