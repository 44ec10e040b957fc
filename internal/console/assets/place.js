// What the user is looking at lives in the URL's fragment, so that links and the Back button work.

export function here() {
  const params = new URLSearchParams(location.hash.slice(1));
  const text = (key) => params.get(key) ?? "";
  return { list: text("list") === "sessions" ? "sessions" : "", match: text("match"), active: text("active"), call: text("call"), session: text("session") };
}

export const linkTo = (changes) => `#${new URLSearchParams(Object.entries({ ...here(), ...changes }).filter(([, value]) => value))}`;

export const callLink = (id) => linkTo({ call: id, session: "" });
export const sessionLink = (id) => linkTo({ session: id, call: "" });
