// Saving a scope's rules as a file.

import { download, get } from "./api.js";
import { h } from "./dom.js";
import { bytes, scopeName } from "./format.js";
import { parseScope, scopeSelect } from "./scopes.js";
import { dialog, field, input, reveal, select, toast } from "./ui.js";

// Each format's description, and its file's extension.
const formats = {
  csv: ["CSV: whole rules, for a spreadsheet or an import", "csv"],
  json: ["JSON: whole rules", "json"],
  plain: ["Plain: denied addresses", "txt"],
  nginx: ["nginx: denied addresses", "conf"],
  haproxy: ["HAProxy: denied addresses", "acl"],
  nft: ["nftables: denied addresses", "nft"],
  ipset: ["ipset: denied addresses", "ipset"],
};

// exportRules starts from the scope and source that the rules are filtered by.
export function exportRules({ scope, source }) {
  const format = select("format", Object.entries(formats).map(([name, [text]]) => [name, text]));
  const setName = () => field("Name of the sets", input("set_name", { placeholder: "ipf" }));
  const sources = select("source", [["", "All"], ["manual", "manual"], ["auto", "auto (bans)"], ["file", "file"]], source);
  get("/feeds").then(({ feeds }) => {
    const names = feeds.filter((feed) => !feed.list).map((feed) => "feed:" + feed.name);
    sources.append(...names.filter((name) => name !== source).map((name) => h("option", name)));
  }, () => sources.append(h("option", { disabled: true }, "Feeds could not be loaded")));
  dialog({
    title: "Export rules",
    verb: "Download",
    body: [
      h("div.pair", field("Scope", scopeSelect(scope?.startsWith("app:") ? scope : "global")), field("Source", sources)),
      field("Format", format),
      reveal(format, { nft: setName(), ipset: setName() }),
      h("p.muted", "The file holds this one scope, without those around it or the routes in it."),
    ],
    async submit({ scope, ...options }) {
      const name = `ipf-${scopeName(parseScope(scope)).replace(/[^\w.]+/g, "-").replace(/-$/, "")}.${formats[options.format][1]}`;
      const { size, notes } = await download("/export", { ...parseScope(scope), ...options }, name);
      toast(`Downloaded ${name}`, { detail: bytes(size), notes });
    },
  });
}
