// Draws the status: totals, packets by path and drops by reason.

import { now } from "./api.js";
import { $, badge, cell, html, nothing, numberCell, quiet, show, svg, table } from "./dom.js";
import { brief, count, duration, rate, words } from "./format.js";

const SPAN = 60_000; // of the chart
const PATHS = [["kernel", "Kernel"], ["user", "User space"]];

let last; // the status before, and when it came
let samples = [];

export function drawOverview(status) {
  const at = performance.now();
  if (last?.status.started !== status.started) [last, samples] = [undefined, []]; // a restart resets the counters
  if (!last || at - last.at >= 500) {
    if (last) samples = [...samples.filter((s) => at - s.at <= SPAN), sample(status, at)];
    last = { status, at };
  }
  drawBadges(status);
  drawCounts(status);
  drawRates();
  drawDrops(status.drops ?? {}, samples.slice(-5));
}

function sample(status, at) {
  const rates = (group) => Object.fromEntries(Object.entries(status[group] ?? {}).map(([key, n]) =>
    [key, Math.max(0, n - (last.status[group]?.[key] ?? 0)) * 1000 / (at - last.at)]));
  return { at, packets: rates("packets"), drops: rates("drops") };
}

function drawBadges(s) {
  const off = s.fastpath === "off";
  show($("badges"),
    badge(`kernel path: ${s.fastpath || "off"}`, off || !s.fastpath ? "" : "good", s.fastpath_reason),
    s.draining && badge("draining", "warn", "New calls and sessions are refused."),
    s.trouble && badge(`state is not stored: ${s.trouble}`, "bad"),
    quiet((s.interfaces ?? []).slice(0, 3).map((i) => i.address).join(", "), ` · up ${duration(now() - Date.parse(s.started))}`));
}

function drawCounts(s) {
  const figure = (label, n, note) => html("div", {}, html("dt", {}, label), html("dd", {}, html("b", {}, count(n)), " ", quiet(note)));
  show($("counts"), html("dl", {},
    figure("Calls", s.calls, "running"),
    figure("Legs", s.legs, `of ${count(s.max_legs)}`),
    figure("Sessions", s.sessions, "pre-established"),
    figure("Ports", s.ports, `of ${count(s.ports + s.free_ports)}`)));
}

// ceiling rounds up to a number that suits an axis.
function ceiling(n) {
  const unit = 10 ** Math.floor(Math.log10(n));
  return [1, 2, 3, 5, 10].map((step) => step * unit).find((top) => top >= n);
}

function drawRates() {
  const latest = samples.at(-1);
  const top = ceiling(Math.max(10, ...samples.flatMap((s) => Object.values(s.packets))));
  const x = (s) => (100 - 100 * (latest.at - s.at) / SPAN).toFixed(2);
  const curves = latest ? PATHS.map(([path]) => {
    const points = samples.map((s) => `${x(s)},${(100 - 100 * s.packets[path] / top).toFixed(2)}`).join(" ");
    return svg("g", { class: path }, svg("polygon", { points: `${x(samples[0])},100 ${points} 100,100` }), svg("polyline", { points }));
  }) : [];
  show($("rates"),
    html("div", { class: "heading" }, html("h2", {}, "Packets sent per second"),
      PATHS.map(([path, label]) => html("span", { class: `legend ${path}` }, `${label} `, html("b", {}, latest ? rate(latest.packets[path]) : "…")))),
    html("div", { class: "chart", "aria-hidden": "true" },
      html("div", { class: "axis" }, quiet(brief(top)), quiet("0")),
      svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" }, svg("path", { class: "grid", d: "M0 0H100M0 50H100M0 100H100" }), curves.reverse()),
      html("div", { class: "axis across" }, quiet(`${duration(SPAN)} ago`), quiet("now"))));
}

function drawDrops(totals, recent) {
  const rateOf = (reason) => recent.reduce((sum, s) => sum + s.drops[reason], 0) / recent.length;
  const reasons = Object.keys(totals).filter((reason) => totals[reason] > 0).sort((a, b) => totals[b] - totals[a]);
  const row = (reason) => html("tr", {}, cell(words(reason)),
    numberCell(rateOf(reason) > 0 ? html("b", { class: "warn" }, rate(rateOf(reason))) : quiet("0")), numberCell(count(totals[reason])));
  show($("drops"), reasons.length === 0
    ? [html("h2", {}, "Drops"), nothing("No packet has been dropped.")]
    : html("div", { class: "scroll", tabindex: 0 }, table(["Drops by reason", "#Per second", "#Total"], reasons.map(row))));
}
