// The tables that give each address a country and an autonomous system.

import { get, known, may, post, remove, upload } from "../api.js";
import { h, update } from "../dom.js";
import { bytes, capital, count, plural, relative } from "../format.js";
import { brief, button, card, caveats, checkSize, dialog, empty, facts, field, heading, input, notice, reveal, select, toast } from "../ui.js";
import { feedState, refreshFeed } from "./feeds.js";

const tables = [
  { noun: "country table", path: "/geoip", feed: { countries: true }, use: "see where clients are, and to deny or allow countries" },
  { noun: "ASN table", path: "/asn", feed: { asns: true }, use: "see whose networks clients are in, and for rules such as AS64500" },
];

export default function geoip(page) {
  const [warnings, cards] = [h("div.status"), h("div.columns")];
  const status = page.watch((signal) => Promise.all(tables.map(({ path }) => get(path, {}, signal))), (answers) => {
    update(warnings, caveats(answers[0]));
    update(cards, tables.map((table, i) => describe(page, table, answers[i])));
  }, 5000);
  return [heading("GeoIP", "Load a database once, and every node knows each client's country or network."), status, warnings, cards];
}

function describe(page, table, { info, feed }) {
  const action = (text, run) => button(text, run, { kind: "small", label: `${text} the ${table.noun}` });
  return card(capital(table.noun), [
    info
      ? facts(["Origin", info.origin], ["Type", info.database_type], ["Prefixes", count(info.prefixes)], ["Built", relative(info.built_at)], ["Loaded", relative(info.loaded_at)])
      : empty(`No ${table.noun}`, `An admin can load one, to ${table.use}.`),
    feed && facts(["URL", brief(feed.url)], ["State", feedState(feed)], ["Tried", relative(feed.status?.tried_at)],
      ["Next", feed.status?.next_at ? relative(feed.status.next_at) : h("span.muted", "on request")]),
    h("div.status.inset", feed?.status?.error && notice("warn", capital(feed.status.error))),
    h("div.foot.controls",
      may("admin") && action("Load", () => load(page, table, info)),
      feed && may("writer") && action("Refresh", () => refreshFeed(page, feed)),
      feed && may("admin") && action("Stop updating", () => forget(page, table, feed))),
  ]);
}

function load(page, table, present) {
  const from = select("from", [["file", "A file"], ["url", "A URL, which the leader downloads"]]);
  dialog({
    title: `Load the ${table.noun}`,
    verb: "Load",
    body: [
      field("From", from),
      reveal(from, {
        file: field("Database", input("file", { type: "file", required: true }), `Up to ${bytes(known.max_database_bytes)}. A large one takes a minute or more.`),
        url: [
          field("URL", input("url", { required: true, placeholder: "https://mirror.example.com/db-{YYYY}-{MM}.mmdb.gz" }), "{YYYY} and {MM} stand for the year and month."),
          h("div.pair", field("Download every", input("every", { placeholder: "7d, or only once" })),
            field("Header to send", input("auth_header", { type: "password", autocomplete: "new-password" }))),
        ],
      }),
      h("p.muted", "MMDB, CSV or TSV, plain, .gz or .tar.gz, from MaxMind, DB-IP, IPinfo, IP2Location, iptoasn or ip-location-db."),
      present && h("p", "It replaces the whole table on every node, and ends the schedule of an earlier URL."),
    ],
    submit: (entered) => (entered.from === "file" ? loadFile : loadURL)(table, entered).finally(() => page.refresh()),
  });
}

async function loadFile({ noun, path }, { file }) {
  checkSize(file, known.max_database_bytes);
  const { info, notes } = await upload("PUT", path, { name: file.name }, file);
  toast(`Loaded the ${noun}: ${plural(info.prefixes, "prefix", "prefixes")}`, { notes });
}

async function loadURL({ noun, feed: kind }, { url, every, auth_header }) {
  const { feed, pending, notes } = await post("/feeds", { ...kind, url, every: every || "never", auth_header });
  if (!pending && feed.status.error) throw new Error(`The download failed, and the ${noun} is as it was: ${feed.status.error}`);
  toast(pending ? `The ${noun} is still downloading` : `Loaded the ${noun}: ${plural(feed.status.prefixes, "prefix", "prefixes")}`, { notes });
}

function forget(page, { noun }, { name }) {
  dialog({
    title: `Stop updating the ${noun}?`,
    verb: "Stop updating",
    danger: true,
    body: h("p", "The URL is forgotten, and the table stays as it is."),
    async submit() {
      await remove("/feeds/" + name);
      toast(`The ${noun} is no longer updated`);
      page.refresh();
    },
  });
}
