// Draws one call, or one session.

import { now } from "./api.js";
import { $, badge, cell, html, nothing, numberCell, quiet, show, table } from "./dom.js";
import { count, duration, name, person, plural, priority, visible, words } from "./format.js";
import { ladder } from "./ladder.js";
import { sessionState } from "./lists.js";
import { callLink, sessionLink } from "./place.js";
import { timeline } from "./timeline.js";

const LEGS_SHOWN = 50;

function title(id, ...rest) {
  return html("div", { class: "heading title", "data-key": id }, html("h2", {}, name(id)), rest);
}

export function drawNote(text, id) {
  $("call").hidden = true;
  show($("summary"), id && title(id), nothing(text));
}

export function drawCall({ call, history }) {
  const legs = new Map(Object.entries(call.legs ?? {}));
  const past = { now: Date.parse(history.now), bursts: history.bursts ?? [], messages: history.messages ?? [] };
  $("call").hidden = false;
  show($("summary"), title(call.id, priority(call.priority),
    quiet(`${call.role} · ${plural(legs.size, "leg")} · ${duration(past.now - Date.parse(call.created))}`),
    html("button", { type: "button", class: "danger", "data-action": "end", "data-call": call.id }, "End call")));
  show($("floor"), talkers(call, past), queue(call, legs));
  show($("timeline"), timeline(past, 1000 * $("span").value));
  show($("ladder"), ladder(past.messages, legs));
  show($("legs"), legTable([...legs.values()], $("leg-search").value.toLowerCase()));
}

function talkers(call, past) {
  const ours = call.role === "controlling"; // otherwise another server decides
  const item = (talker) => {
    const burst = past.bursts.findLast((b) => !b.end && b.leg === talker.leg && b.ssrc === talker.ssrc);
    return html("li", { class: "line", "data-key": `${talker.ssrc} ${talker.leg}` },
      html("span", { class: "live" }), person(talker), quiet(burst && duration(past.now - Date.parse(burst.start))),
      ours && html("button", {
        type: "button", "data-action": "revoke", "data-call": call.id, "data-leg": talker.leg,
        "aria-label": `Revoke the floor from ${visible(talker.user || talker.leg)}`,
      }, "Revoke"));
  };
  const list = call.floor_state.talkers ?? [];
  return html("div", { id: "talkers", class: list.length > 0 && "on-air" }, html("h3", {}, "Has the floor"),
    list.length > 0 ? html("ul", {}, list.map(item)) : html("p", { class: "quiet" }, "Nobody"));
}

function queue(call, legs) {
  const item = (request, i) => {
    const leg = legs.get(request.leg);
    const alias = leg?.user === request.user ? leg?.alias : undefined; // many users may be behind one leg
    return html("li", { class: "line" }, quiet(`${i + 1}.`), person({ alias, ...request }), quiet(`priority ${request.priority}`));
  };
  const list = call.floor_state.queue ?? [];
  return html("div", { id: "queue" }, html("h3", {}, "Waiting"),
    list.length > 0 ? html("ol", {}, list.map(item)) : html("p", { class: "quiet" }, "Nobody"));
}

const peerOf = (stream) => stream?.learnt || stream?.remote || "";

function legTable(legs, match) {
  const found = legs.filter((l) => [l.id, l.user, l.alias].some((text) => text?.toLowerCase().includes(match)));
  const row = (l) => {
    const audio = l.streams?.find((s) => s.media === "audio") ?? l.streams?.[0];
    return html("tr", { "data-key": l.id }, cell(name(l.id)), cell(l.user || l.alias ? person(l) : ""),
      cell(html("div", { class: "line wrap" }, words(l.state), l.session && html("a", { href: sessionLink(l.session) }, "session"),
        l.protected && badge("protected"), l.blocked && badge("blocked", "warn"))),
      cell(name(peerOf(audio))), numberCell(count(l.received.packets)),
      numberCell(l.report ? `${(100 * l.report.fraction_lost).toFixed(1)}%` : ""));
  };
  if (found.length === 0) return nothing(match ? "No leg matches." : "It has no legs.");
  return [table(["Leg", "User", "State", "Peer", "#Packets", "#Loss"], found.slice(0, LEGS_SHOWN).map(row)),
    found.length > LEGS_SHOWN && nothing(`${count(found.length - LEGS_SHOWN)} more. Search to find them.`)];
}

export function drawSession(s) {
  const fact = (label, value) => value && [html("dt", {}, label), html("dd", {}, value)];
  const stream = (m) => html("tr", {}, cell(name(m.media)), cell(name(m.local), m.shared && quiet(" shared")), cell(name(peerOf(m))));
  $("call").hidden = true;
  show($("summary"),
    title(s.id, sessionState(s), s.protected && badge("protected"), quiet(`pre-established session · ${duration(now() - Date.parse(s.created))}`)),
    html("dl", { class: "facts" },
      fact("User", s.user && person(s, false)),
      fact("In call", s.call && html("a", { href: callLink(s.call) }, name(s.call))),
      fact("As leg", s.leg && name(s.leg)),
      fact("Floor SSRC", String(s.floor_ssrc))),
    s.streams?.length > 0 && table(["Media", "Our port", "Peer"], s.streams.map(stream)));
}
