// Wires the page: what is fetched when, and what each control does.

import { hasToken, pathOf, Poll, Problem, request, setToken } from "./api.js";
import { drawCall, drawNote, drawSession } from "./detail.js";
import { $, nothing, show } from "./dom.js";
import { count, name, visible } from "./format.js";
import { callTable, sessionTable } from "./lists.js";
import { drawOverview } from "./overview.js";
import { here, linkTo } from "./place.js";

const PAGE = 50;
const main = document.querySelector("main");

let paused = false;
let cursors = [""]; // what each page up to this one comes after
let next = "";
let shownCall; // kept, to draw it again while paused

// Fetching.

const wanted = () => !paused && !document.hidden && $("sign-in").hidden;
const kind = () => here().list || "calls";

const status = new Poll({
  every: 1000, wanted,
  fetch: () => request("GET", "v1/status"),
  draw(reply) {
    drawOverview(reply);
    setTrouble("");
    main.hidden = false;
    $("sign-out").hidden = !hasToken();
  },
  fail: failed((error) => setTrouble(`Not up to date: ${error.message}.`)),
});

const list = new Poll({
  every: 1000, wanted,
  fetch: () => request("GET", `v1/${kind()}?${new URLSearchParams({
    limit: PAGE, after: cursors.at(-1), match: here().match, active: here().active !== "",
  })}`),
  draw: drawList,
  fail: failed((error) => {
    show($("list"), nothing(`No list: ${error.message}.`));
    show($("place"));
  }),
});

const detail = new Poll({
  every: 500, wanted,
  async fetch() {
    const { call, session } = here();
    if (!call) return session && { session: await request("GET", pathOf("sessions", session)) };
    const [state, history] = await Promise.all(["", "/history"].map((part) => request("GET", pathOf("calls", call) + part)));
    return { call: state, history };
  },
  draw(reply) {
    shownCall = reply.call && reply;
    if (reply.call) drawCall(reply);
    else if (reply.session) drawSession(reply.session);
    else drawNote("Choose a call to see its floor, its talk bursts and its messages.");
  },
  fail: failed((error) => {
    const { call, session } = here();
    drawNote(error.status === 404 ? `This ${call ? "call" : "session"} has ended, or never was.` : `No details: ${error.message}.`, call || session);
  }),
});

const polls = [status, list, detail];
const refresh = () => polls.forEach((poll) => poll.now());

// failed returns a handler of errors that leaves a missing token to the sign-in form.
function failed(report) {
  return (error) => {
    if (!(error instanceof Problem)) reportError(error);
    if (error.status === 401) askForToken(hasToken() ? "That is not the proxy's token." : "");
    else report(error);
  };
}

function setTrouble(text) {
  show($("trouble"), text);
  $("trouble").hidden = !text;
  main.classList.toggle("stale", text !== "");
}

function drawList(reply) {
  const items = reply[kind()] ?? [];
  if (items.length === 0 && cursors.length > 1) return turnTo(cursors.slice(0, -1));
  const { match, active } = here();
  const first = (cursors.length - 1) * PAGE;
  next = reply.next ?? "";
  show($("list"), items.length > 0 ? { calls: callTable, sessions: sessionTable }[kind()](items)
    : nothing(match || active ? `No ${kind()} match.` : `There are no ${kind()}.`));
  $("list").className = kind();
  show($("place"), items.length > 0 && `${count(first + 1)} to ${count(first + items.length)}`);
  $("previous").disabled = cursors.length === 1;
  $("next").disabled = !next;
}

function turnTo(pages) {
  [cursors, next] = [pages, ""];
  $("list").scrollTop = 0;
  list.now();
}

// The token.

function askForToken(complaint) {
  polls.forEach((poll) => poll.stop());
  setToken("");
  setTrouble("");
  show($("badges"));
  show($("token-error"), complaint);
  main.hidden = $("sign-out").hidden = true;
  $("sign-in").hidden = false;
  $("token").focus();
}

$("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken($("token").value.trim());
  $("token").value = "";
  $("sign-in").hidden = true;
  refresh();
});

$("sign-out").addEventListener("click", () => {
  setToken("");
  location.reload(); // which forgets what was shown
});

// Moving about.

let before = {};

function arrive() {
  const place = here();
  const changed = (...keys) => keys.some((key) => place[key] !== before[key]);
  $("show-calls").setAttribute("aria-pressed", !place.list);
  $("show-sessions").setAttribute("aria-pressed", !!place.list);
  $("active").checked = place.active !== "";
  show($("active-label"), place.list ? "In use" : "Talking or waiting");
  if (document.activeElement !== $("search")) $("search").value = place.match;
  document.title = place.call ? `${visible(place.call)} · mediaproxy` : "mediaproxy";
  if (changed("list", "match", "active")) turnTo([""]);
  else list.now();
  if (changed("call", "session")) {
    show($("outcome"));
    $("leg-search").value = "";
    drawNote("Loading…", place.call || place.session);
    if ((place.call || place.session) && matchMedia("(max-width: 1000px)").matches) $("detail").focus();
    detail.now();
  }
  before = place;
}

const go = (changes) => location.replace(linkTo(changes));

let typing;
$("search").addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(() => go({ match: $("search").value.trim() }), 200);
});
$("active").addEventListener("change", () => go({ active: $("active").checked ? "1" : "" }));
$("show-calls").addEventListener("click", () => go({ list: "" }));
$("show-sessions").addEventListener("click", () => go({ list: "sessions" }));
$("next").addEventListener("click", () => next && turnTo([...cursors, next]));
$("previous").addEventListener("click", () => cursors.length > 1 && turnTo(cursors.slice(0, -1)));
for (const id of ["span", "leg-search"]) $(id).addEventListener("input", () => shownCall && drawCall(shownCall));

$("pause").addEventListener("click", () => {
  paused = !paused;
  show($("pause"), paused ? "Resume" : "Pause");
  $("pause").classList.toggle("primary", paused);
  if (wanted()) refresh();
});
document.addEventListener("visibilitychange", () => wanted() && refresh());
addEventListener("hashchange", arrive);

// A dispatcher's actions.

async function act(done, method, path, body) {
  const say = (text, tone) => {
    $("outcome").className = tone;
    show($("outcome"), text);
  };
  try {
    await request(method, path, body);
    say(done, "spoken"); // the page shows it to those who see
    refresh();
  } catch (error) {
    failed(() => say(`That failed: ${error.message}.`, "banner"))(error);
  }
}

let doomed; // the call that the dialog asks about

$("detail").addEventListener("click", (event) => {
  const { action, call, leg } = event.target.closest("button")?.dataset ?? {};
  if (action === "revoke") act("The floor is being revoked.", "POST", `${pathOf("calls", call)}/floor/revoke`, { leg });
  if (action === "end") {
    doomed = call;
    show($("confirm-name"), name(call));
    $("confirm").showModal();
  }
});
$("confirm-no").addEventListener("click", () => $("confirm").close());
$("confirm-yes").addEventListener("click", () => {
  $("confirm").close();
  act("The call has ended.", "DELETE", pathOf("calls", doomed));
});

status.now();
arrive();
