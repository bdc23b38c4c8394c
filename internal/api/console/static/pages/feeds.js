// Lists that the leader downloads.

import { get, known, may, patch, post, remove } from "../api.js";
import { h, update } from "../dom.js";
import { actionBadge, actionOptions, address, badge, capital, count, href, num, plural, relative, scopeLink } from "../format.js";
import { parseScope, scopeKey, scopeSelect } from "../scopes.js";
import { brief, button, caveats, checkbox, dialog, empty, fail, field, heading, input, more, reveal, select, table, toast, values } from "../ui.js";

const states = { ok: ["good", "Up to date"], stale: ["warn", "Stale"], pending: ["info", "Pending"] };
export const feedState = ({ status }) => badge(...(states[status?.state] ?? states.pending));
const feedPath = (feed) => "/feeds/" + encodeURIComponent(feed.name);

export default function feeds(page) {
  const [warnings, list] = [h("div.status"), h("section.card")];
  const add = () => may("admin") && button("Add feed", () => editFeed(page), { kind: "primary" });
  // A row that looks the same is kept with its buttons, so they look their feed up when pressed.
  let latest = [];
  const action = (text, run, { name }) =>
    button(text, () => run(page, latest.find((feed) => feed.name === name)), { kind: "small.quiet", label: `${text} ${name}` });
  const status = page.watch((signal) => get("/feeds", {}, signal), (answer) => {
    update(warnings, caveats(answer));
    latest = answer.feeds;
    update(list, latest.length ? feedTable(latest, action)
      : empty("No feeds yet", "A feed keeps a published list of addresses up to date as rules. An admin can add one.", add()));
  }, 5000);
  return [heading("Feeds", "When a download fails, the last good list stays in force.", add()), status, warnings, list];
}

function feedTable(all, action) {
  return table([
    ["Feed", (feed) => [h("strong", feed.name), h("small.muted", brief(feed.url))], "lead.text"],
    ["State", (feed) => [feedState(feed), [feed.status?.error, ...(feed.status?.notes ?? [])].map((text) => text && h("small", capital(text)))], "text"],
    ["Fills", (feed) => (feed.list ? address("@" + feed.list) : [actionBadge(feed.action), " ", scopeLink(feed.scope)])],
    ["Prefixes", prefixes, "number"],
    ["Updated", (feed) => relative(feed.status?.succeeded_at)],
    ["Next", (feed) => (feed.status?.next_at ? relative(feed.status.next_at) : h("span.muted", "on request"))],
    may("writer") && ["", (feed) => h("div.controls", action("Refresh", refreshFeed, feed),
      may("admin") && [action("Edit", editFeed, feed), action("Delete", deleteFeed, feed)]), "actions"],
  ], all);
}

function prefixes({ name, list, status }) {
  const unused = num(status?.left_out) + num(status?.broken);
  return [
    h("a", { href: list ? href("lists", { name: list }) : href("rules", { source: "feed:" + name }) }, count(status?.prefixes)),
    unused > 0 && h("small.muted", `${count(unused)} left out`),
  ];
}

function reportDownload(page, { feed, pending, notes: advice = [] }) {
  const { error, added, removed, notes } = feed.status ?? {};
  if (pending) toast(`${feed.name} is still downloading`);
  else if (error) toast(`${feed.name} could not be updated`, { notes: [error] });
  else toast(`${feed.name}: ${count(added)} added, ${count(removed)} removed`, { notes: [...advice, ...(notes ?? [])] });
  page.refresh();
}

// refreshFeed offers to force a download if the last one failed.
export function refreshFeed(page, feed) {
  const start = ({ force }) => {
    toast(`Downloading ${feed.name}…`);
    post(feedPath(feed) + "/refresh" + (force ? "?force=true" : "")).then((answer) => reportDownload(page, answer), fail);
  };
  if (feed.status?.state !== "stale") return start({});
  dialog({
    title: `Download ${feed.name} again`,
    verb: "Download",
    body: [h("p", capital(feed.status.error)), checkbox("force", "Accept it even if it is empty or has shrunk by over half")],
    submit: start,
  });
}

// catalogSelect fills in the form from a well-known feed.
function catalogSelect() {
  const [element, terms] = [select("", [["", "None: I have a URL"]]), h("span")];
  get("/feed-catalog").then(({ feeds }) => {
    element.append(...feeds.map((feed) => h("option", { value: feed.name }, `${feed.name}: ${feed.description}`)));
    element.addEventListener("change", () => {
      const feed = feeds.find(({ name }) => name === element.value);
      const form = element.form.elements;
      form.name.value = form.url.value = element.value;
      form.every.value = feed?.every ?? "";
      form.list.value = element.value;
      form.fills.value = feed && !feed.action ? "list" : "rules"; // so that nobody denies a CDN by default
      form.fills.dispatchEvent(new Event("change"));
      terms.textContent = feed ? `Terms: ${feed.terms}` : "";
    });
  }, () => element.append(h("option", { disabled: true }, "The catalog could not be loaded")));
  return field("From the catalog", element, terms);
}

const switches = {
  keep_private: "Keep private, loopback and link-local ranges",
  keep_wide: "Keep prefixes wider than /8 (IPv6: /16)",
  allow_shrink: "Take the list however much it shrinks",
};

function feedFields(feed = {}) {
  const fills = select("fills", [["rules", "Rules in a scope"], ["list", "A named list"]], feed.list ? "list" : "rules");
  const unusual = feed.format || feed.column || feed.select?.length || feed.has_auth_header || Object.keys(switches).some((name) => feed[name]);
  return [
    field("URL", input("url", { required: true, value: feed.catalog || feed.url, placeholder: "https://lists.example.com/scanners.txt" }),
      /[?@]/.test(feed.url ?? "") && "Its secrets are hidden. To change any part, enter all of it again."),
    h("div.pair", field("Fills", fills), field("Download every", input("every", { value: feed.every, placeholder: "1h" }))),
    reveal(fills, {
      rules: h("div.pair", field("Action", select("action", actionOptions("name"), feed.action)), field("Scope", scopeSelect(scopeKey(feed.scope)))),
      list: field("List", input("list", { required: true, value: feed.list, placeholder: "cloud" }), "It is created if need be. The feed makes no rules: add one for the list."),
    }),
    more(unusual,
      h("div.pair", field("Format", select("format", [["", "Detect it"], ...known.list_formats.map((name) => [name, name])], feed.format)),
        field("Column or JSON key", input("column", { value: feed.column }))),
      field("Only records with", input("select", { value: feed.select?.join(", "), placeholder: "service=CLOUDFRONT" })),
      field("Header to send", input("auth_header", { type: "password", autocomplete: "new-password" }),
        feed.has_auth_header ? "One is set, and is kept if this is empty." : "As Name: value. It is never shown again."),
      feed.has_auth_header && checkbox("no_header", "Stop sending the header"),
      Object.entries(switches).map(([name, label]) => checkbox(name, label, feed[name]))),
  ];
}

// describe turns what was entered into a feed.
function describe({ fills, scope, select, no_header, auth_header, ...rest }) {
  return {
    ...rest,
    ...Object.fromEntries(Object.keys(switches).map((name) => [name, Boolean(rest[name])])),
    ...(fills === "rules" && { list: "", scope: parseScope(scope) }),
    ...((auth_header || no_header) && { auth_header }),
    select: select.split(/\s*,\s*/).filter(Boolean),
  };
}

// editFeed adds a feed or, given one, sends the fields that have changed. Its URL is
// shown without secrets, and so must not be sent back as it is.
function editFeed(page, feed) {
  const fields = h("div.form", !feed && [catalogSelect(), field("Name", input("name", { required: true, placeholder: "scanners" }))], feedFields(feed));
  dialog({
    title: feed ? `Edit feed ${feed.name}` : "Add a feed",
    verb: feed ? "Save" : "Add feed",
    body: fields,
    async submit(entered) {
      if (!feed) return reportDownload(page, await post("/feeds", describe(entered)));
      const changes = Object.entries(describe(entered)).filter(([name, value]) => JSON.stringify(value) !== JSON.stringify(was[name]));
      if (entered.url !== was.url && entered.url.includes("xxxxx")) throw new Error("The URL still has xxxxx in place of a secret.");
      if (changes.length) reportDownload(page, await patch(feedPath(feed), Object.fromEntries(changes)));
    },
  });
  const was = describe(values(fields.closest("form")));
}

function deleteFeed(page, feed) {
  dialog({
    title: `Delete feed ${feed.name}?`,
    verb: "Delete",
    danger: true,
    body: h("p", `This also deletes ${plural(feed.status?.prefixes, feed.list ? "member" : "rule")}.`),
    async submit() {
      const { notes } = await remove(feedPath(feed));
      toast(`Deleted feed ${feed.name}`, { notes });
      page.refresh();
    },
  });
}
