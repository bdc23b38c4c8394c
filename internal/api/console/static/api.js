// Calls the REST API, and keeps the session. The token itself is never stored.

const csrfKey = "ipf-csrf";
const timeouts = { read: 20_000, write: 75_000, file: 600_000 }; // a feed's first download may take a minute
const roles = ["reader", "writer", "admin"];

export const session = { name: "", role: "", onExpired() {} };

// What the node says of itself, loaded with the session: the actions that a rule can have,
// the formats of lists, and the limits on files.
export const actions = [];
export const known = {};

// actionOf finds an action by its name, or by the rule_type that /ip-rules has for it.
export const actionOf = (word) => actions.find((a) => a.name === word || a.rule_type === word) ?? { name: word, rule_type: word, tone: "neutral" };

export const may = (role) => roles.indexOf(session.role) >= roles.indexOf(role);

// query writes "?a=1&b=2", without the values that are empty.
export function query(values = {}) {
  const text = new URLSearchParams(Object.entries(values).filter(([, value]) => value)).toString();
  return text && "?" + text;
}

// call sends body as JSON, or file as it is. With asFile, the answer is a blob and its headers.
async function call(method, path, { body, file, asFile, signal } = {}) {
  const reading = method === "GET";
  const csrf = localStorage.getItem(csrfKey) ?? "";
  const timeout = AbortSignal.timeout(file || asFile ? timeouts.file : reading ? timeouts.read : timeouts.write);
  let response, text;
  try {
    response = await fetch("api/v1" + path, {
      method,
      headers: { "X-IPF-CSRF": csrf, ...(body && { "Content-Type": "application/json" }) },
      body: file ?? JSON.stringify(body),
      signal: signal ? AbortSignal.any([signal, timeout]) : timeout,
    });
    if (asFile && response.ok) return { blob: await response.blob(), headers: response.headers };
    text = await response.text();
  } catch {
    const doubt = reading || path === "/session" || path.includes("dry_run=true") ? "" : " The change may or may not have been made.";
    throw new Error("This node does not answer." + doubt);
  }
  const answer = response.headers.get("Content-Type")?.includes("json") && text ? JSON.parse(text) : {};
  if (response.ok) return { ...answer, stale: response.headers.has("X-IPF-Stale") };
  // A slow refusal of an earlier session says nothing about the present one.
  if (response.status === 401 && session.name && csrf === (localStorage.getItem(csrfKey) ?? "")) {
    forget();
    session.onExpired();
  }
  throw Object.assign(new Error(answer.detail || `The node answered with status ${response.status}.`), { status: response.status, warnings: answer.warnings });
}

export const get = (path, values, signal) => call("GET", path + query(values), { signal });
export const post = (path, body = {}) => call("POST", path, { body });
export const patch = (path, body) => call("PATCH", path, { body });
export const remove = (path) => call("DELETE", path);
export const upload = (method, path, values, file) => call(method, path + query(values), { file });

// download has the browser save a file once all of it has arrived, and returns its size and notes.
export async function download(path, values, name) {
  const { blob, headers } = await call("GET", path + query(values), { asFile: true });
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  const stale = headers.has("X-IPF-Stale") && "It may be out of date: the node could not confirm it with a leader.";
  return { size: blob.size, notes: [stale, headers.get("X-IPF-Note")].filter(Boolean) };
}

async function remember({ name, role, csrf }) {
  if (csrf) localStorage.setItem(csrfKey, csrf);
  Object.assign(known, await get("/settings"));
  actions.splice(0, Infinity, ...known.actions);
  Object.assign(session, { name, role });
}

function forget() {
  Object.assign(session, { name: "", role: "" });
  localStorage.removeItem(csrfKey);
}

export async function signIn(token) {
  await remember(await post("/session", { token }));
}

// resume takes up the session of an earlier visit, and says whether there was one.
export async function resume() {
  if (!localStorage.getItem(csrfKey)) return false;
  await remember(await get("/session"));
  return true;
}

// signOut leaves the cookie useless even if the node cannot be told.
export const signOut = () => remove("/session").finally(forget);

export async function allApps(signal) {
  const all = { apps: [], stale: false };
  let token = "";
  do {
    const page = await get("/apps", { page_size: 1000, page_token: token }, signal);
    all.apps.push(...(page.apps ?? []));
    all.stale ||= page.stale;
    token = page.next_page_token;
  } while (token);
  return all;
}
