// Draws talk bursts against time, with a lane for each talker.

import { html, nothing, quiet, svg } from "./dom.js";
import { clock, duration, percent, person, plural } from "./format.js";

export function timeline({ now, bursts }, span) {
  const endOf = (burst) => (burst.end ? Date.parse(burst.end) : now);
  const x = (time) => Math.max(0, 1 - (now - time) / span);
  const lanes = new Map();
  for (const burst of bursts.filter((b) => endOf(b) > now - span)) {
    const key = `${burst.user ?? ""}\n${burst.leg}`;
    lanes.set(key, [...(lanes.get(key) ?? []), burst]);
  }
  if (lanes.size === 0) {
    return nothing(bursts.length > 0 ? `The last burst ended ${duration(now - endOf(bursts.at(-1)))} ago.` : "Nobody has talked yet.");
  }
  const bar = (burst) => {
    const start = Date.parse(burst.start);
    const width = Math.max(x(endOf(burst)) - x(start), 0.003);
    return svg("rect", { class: !burst.end && "open", x: percent(Math.min(x(start), 1 - width)), width: percent(width), y: 3, height: 14, rx: 3 },
      svg("title", {}, `${clock(start)}, for ${((endOf(burst) - start) / 1000).toFixed(1)} s`));
  };
  const lane = (own) => {
    const talked = own.reduce((sum, b) => sum + endOf(b) - Date.parse(b.start), 0);
    return [person(own.at(-1)), svg("svg", { role: "img", "aria-label": `${plural(own.length, "burst")}, ${duration(talked)} in all` },
      ["25%", "50%", "75%"].map((at) => svg("line", { class: "grid", x1: at, x2: at, y1: 0, y2: "100%" })), own.map(bar))];
  };
  return html("div", { class: "lanes" }, [...lanes.keys()].sort().map((key) => lane(lanes.get(key))),
    html("div", { class: "axis across", "aria-hidden": "true" }, quiet(`${duration(span)} ago`), quiet(`${duration(span / 2)} ago`), quiet("now")));
}
