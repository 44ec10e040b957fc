// Builds and updates elements. Text only ever becomes text nodes and attribute values.

export const $ = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// show makes children the content of parent. It changes only what differs, so that
// focus, selection and scrolling outlast a refresh.
export function show(parent, ...children) {
  patchChildren(parent, present(children).map((child) => (child instanceof Node ? child : new Text(child))));
}

// An element with a key never becomes another's: a click cannot land on a call that has just taken its place.
const keyOf = (node) => node.dataset?.key;

function patchChildren(parent, wanted) {
  const keys = new Set(wanted.map(keyOf));
  for (const old of [...parent.childNodes]) {
    if (keyOf(old) !== undefined && !keys.has(keyOf(old))) old.remove();
  }
  wanted.forEach((node, i) => {
    const old = parent.childNodes[i];
    if (old?.nodeName === node.nodeName && keyOf(old) === keyOf(node)) patch(old, node);
    else if (old && keyOf(old) === undefined && keyOf(node) === undefined) old.replaceWith(node);
    else parent.insertBefore(node, old ?? null);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function patch(old, node) {
  if (node instanceof Text) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patchChildren(old, [...node.childNodes]);
}

// table takes headings, of which those that begin with # stand over numbers.
export function table(headings, rows) {
  const head = headings.map((text) => html("th", { scope: "col", class: text[0] === "#" && "number" }, text.replace("#", "")));
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, rows));
}

export const cell = (...children) => html("td", {}, children);
export const numberCell = (...children) => html("td", { class: "number" }, children);
export const quiet = (...children) => html("span", { class: "quiet" }, children);
export const nothing = (text) => html("p", { class: "nothing" }, text);
export const badge = (text, tone = "", title) => html("span", { class: `badge ${tone}`, title }, text);
