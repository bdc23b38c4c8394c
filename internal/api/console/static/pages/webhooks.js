// The URLs that the leader tells of bans, failing feeds and certificates, and changes in the cluster.

import { get, may, post, remove } from "../api.js";
import { h, update } from "../dom.js";
import { badge, capital, count, plural, relative } from "../format.js";
import { button, caveats, dialog, empty, fail, field, heading, input, notes, select, table, toast } from "../ui.js";

const states = { new: ["info", "Nothing sent yet"], ok: ["good", "Delivering"], failing: ["bad", "Failing"] };
const formats = { json: "JSON", slack: "Slack" };
const topics = {
  bans: "Bans, with one summary for a flood",
  feeds: "A feed fails or recovers",
  cluster: "A new leader; a member joins, leaves, fails or recovers",
  certs: "A certificate cannot be had or nears its end, or recovers",
};
const webhookPath = (hook) => "/webhooks/" + encodeURIComponent(hook.name);

export default function webhooks(page) {
  const [warnings, list] = [h("div.status"), h("section.card")];
  const add = () => may("admin") && button("Add webhook", () => addWebhook(page), { kind: "primary" });
  const status = page.watch((signal) => get("/webhooks", {}, signal), (answer) => {
    update(warnings, caveats(answer));
    update(list, answer.webhooks.length ? webhookTable(page, answer.webhooks)
      : empty("No webhooks yet", "A webhook tells Slack, or a program of yours, of bans and failures. An admin can add one.", add()));
  }, 5000);
  return [heading("Webhooks", "Events wait for a receiver that is down, and go when it is back.", add()), status, warnings, list];
}

function webhookTable(page, all) {
  const action = (text, run, hook) => button(text, () => run(page, hook), { kind: "small.quiet", label: `${text} ${hook.name}` });
  return table([
    ["Webhook", (hook) => [h("strong", hook.name), h("small.muted", hook.url)], "lead.text"],
    ["State", ({ status }) => [badge(...states[status.state]), status.error && h("small", capital(status.error)),
      status.next_at && h("small.muted", `Failed ${plural(status.failures, "time")}. Next try `, relative(status.next_at))], "text"],
    ["Events", (hook) => hook.events.join(", ")],
    ["Format", (hook) => formats[hook.format] ?? hook.format],
    ["Waiting", (hook) => count(hook.status.waiting), "number"],
    ["Delivered", (hook) => relative(hook.status.succeeded_at)],
    may("admin") && ["", (hook) => h("div.controls", action("Test", testWebhook, hook), action("Delete", deleteWebhook, hook)), "actions"],
  ], all);
}

async function addWebhook(page) {
  let added;
  const done = await dialog({
    title: "Add a webhook",
    verb: "Add webhook",
    body: [
      h("div.pair", field("Name", input("name", { required: true, placeholder: "ops" })), field("Format", select("format", Object.entries(formats)))),
      field("URL", input("url", { required: true, placeholder: "https://hooks.example.com/ipf" }), "Its path, query and password are never shown again."),
      Object.entries(topics).map(([name, text]) => h("label.checkbox", h("input", { type: "checkbox", name, checked: true }), text)),
    ],
    async submit({ name, url, format, ...ticked }) {
      const events = Object.keys(ticked);
      if (events.length === 0) throw new Error("Choose at least one kind of events.");
      added = await post("/webhooks", { name, url, format, events });
      page.refresh();
      if (!document.querySelector("dialog[open]")) showSecret(added); // the user left while waiting
    },
  });
  if (done) showSecret(added);
}

function showSecret(added) {
  const { name, format } = added.webhook;
  if (format === "slack") return toast(`Added webhook ${name}`, { notes: added.notes }); // Slack checks no signature
  dialog({
    title: `Added webhook ${name}`,
    verb: "Done",
    cancel: false,
    body: [notes(added.notes), h("p", "The receiver checks signatures with this secret. Copy it now: it cannot be shown again."),
      h("p.listing", h("code", added.secret))],
  });
}

function testWebhook(page, hook) {
  toast(`Sending a test event to ${hook.name}…`);
  post(webhookPath(hook) + "/test").then(({ webhook: { status }, pending }) => {
    if (pending) toast(`The test event for ${hook.name} is still waiting`);
    else if (status.error) toast(`Cannot deliver to ${hook.name}`, { notes: [status.error], tone: "bad" });
    else toast(`Delivered a test event to ${hook.name}`);
    page.refresh();
  }, fail);
}

function deleteWebhook(page, hook) {
  dialog({
    title: `Delete webhook ${hook.name}?`,
    verb: "Delete",
    danger: true,
    body: h("p", "Its URL and secret are forgotten, and events that are waiting are not sent."),
    async submit() {
      await remove(webhookPath(hook));
      toast(`Deleted webhook ${hook.name}`);
      page.refresh();
    },
  });
}
