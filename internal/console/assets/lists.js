// Draws one page of calls or of sessions.

import { now } from "./api.js";
import { badge, cell, html, numberCell, quiet, table } from "./dom.js";
import { count, duration, name, person, priority, words } from "./format.js";
import { callLink, here, sessionLink } from "./place.js";

const age = (item) => numberCell(quiet(duration(now() - Date.parse(item.created))));

function row(id, link, chosen, ...cells) {
  return html("tr", { "data-key": id, class: chosen && "chosen" },
    cell(html("a", { href: link, class: "whole", "aria-current": chosen && "true" }, name(id))), cells);
}

function floorOf(call) {
  const { talkers = [], waiting } = call;
  return html("div", { class: "line wrap" }, priority(call.priority),
    talkers.length > 0 ? [html("span", { class: "live", role: "img", "aria-label": "talking" }), person(talkers[0])] : quiet("idle"),
    talkers.length > 1 && quiet(`+${talkers.length - 1}`),
    waiting > 0 && badge(`${waiting} waiting`));
}

export function callTable(calls) {
  const chosen = here().call;
  return table(["Call", "Floor", "#Legs", "#Age"], calls.map((c) =>
    row(c.id, callLink(c.id), c.id === chosen, cell(floorOf(c)), numberCell(count(c.leg_count)), age(c))));
}

export const sessionState = (s) => badge(words(s.state), { in_use: "good", releasing: "warn" }[s.state]);

export function sessionTable(sessions) {
  const chosen = here().session;
  return table(["Session", "User", "#State", "#Age"], sessions.map((s) =>
    row(s.id, sessionLink(s.id), s.id === chosen, cell(s.user ? person(s) : quiet("none")), numberCell(sessionState(s)), age(s))));
}
