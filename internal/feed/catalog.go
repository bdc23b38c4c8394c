package feed

import (
	"cmp"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	unknownTerms  = "Not known; ask the publisher"
	spamhausTerms = "Free, also for business; a product must give credit"
)

// Catalog is the well-known feeds. Its entries must not be changed.
var Catalog = []*ipfv1.CatalogFeed{
	offenders("spamhaus-drop", "Networks that are hijacked or run by criminals", spamhausTerms, "1d", "1h",
		"www.spamhaus.org/drop/drop_v4.json", "www.spamhaus.org/drop/drop_v6.json"),
	offenders("spamhaus-asn-drop", "The same as autonomous systems; needs an ASN table", spamhausTerms, "1d", "1h", "www.spamhaus.org/drop/asndrop.json"),
	offenders("firehol-level1", "A cautious blend of several lists", "Mixed; it includes DShield, which is non-commercial", "12h", "1h",
		"raw.githubusercontent.com/firehol/blocklist-ipsets/master/firehol_level1.netset"),
	offenders("dshield", "The 20 networks that scan most", "Non-commercial: CC BY-NC-SA 2.5", "1h", "10m", "feeds.dshield.org/block.txt"),
	offenders("ipsum", "Addresses that are on three lists or more", "Unlicense", "1d", "1h", "raw.githubusercontent.com/stamparm/ipsum/master/levels/3.txt"),
	offenders("blocklist-de", "Addresses reported for attacks on servers", unknownTerms, "1h", "15m", "lists.blocklist.de/lists/all.txt"),
	offenders("cins", "Addresses with a poor CINS score", unknownTerms, "3h", "3h", "cinsscore.com/list/ci-badguys.txt"),
	offenders("et-compromised", "Compromised hosts, by Emerging Threats", unknownTerms, "12h", "12h", "rules.emergingthreats.net/blockrules/compromised-ips.txt"),
	offenders("tor", "Tor's exit nodes", unknownTerms, "1h", "5m", "check.torproject.org/exit-addresses"),

	service("cloudflare", "Cloudflare's proxies", "", "www.cloudflare.com/ips-v4", "www.cloudflare.com/ips-v6"),
	service("fastly", "Fastly's proxies", "", "api.fastly.com/public-ip-list"),
	service("cloudfront", "CloudFront's proxies that call origins", "service=CLOUDFRONT_ORIGIN_FACING", "ip-ranges.amazonaws.com/ip-ranges.json"),
	service("googlebot", "Google's crawlers", "", "developers.google.com/static/crawling/ipranges/common-crawlers.json"),
	service("bingbot", "Bing's crawler", "", "www.bing.com/toolbox/bingbot.json"),
	service("applebot", "Apple's crawler", "", "search.developer.apple.com/applebot.json"),
	service("openai", "OpenAI's crawlers", "", "openai.com/gptbot.json", "openai.com/searchbot.json", "openai.com/chatgpt-user.json"),
	service("anthropic", "Anthropic's crawlers", "", "claude.com/crawling/bots.json"),
	service("perplexity", "Perplexity's crawler", "", "www.perplexity.com/perplexitybot.json"),
	service("commoncrawl", "Common Crawl's crawler", "", "index.commoncrawl.org/ccbot.json"),
}

func offenders(name, description, terms, every, minEvery string, urls ...string) *ipfv1.CatalogFeed {
	for i := range urls {
		urls[i] = "https://" + urls[i]
	}
	return &ipfv1.CatalogFeed{Name: name, Description: description, Terms: terms, Action: "deny", Every: every, MinEvery: minEvery, Urls: urls}
}

// service describes a list that some operators allow and others deny.
func service(name, description, selector string, urls ...string) *ipfv1.CatalogFeed {
	f := offenders(name, description, unknownTerms, "1d", "1h", urls...)
	f.Action, f.Select = "", strings.Fields(selector)
	return f
}

func lookUp(name string) *ipfv1.CatalogFeed {
	if i := slices.IndexFunc(Catalog, func(f *ipfv1.CatalogFeed) bool { return strings.EqualFold(f.GetName(), name) }); i >= 0 {
		return Catalog[i]
	}
	return nil
}

// FromCatalog fills in f if it has no URL, or a name from the catalog in its place.
func FromCatalog(f *ipfv1.Feed) error {
	entry := lookUp(cmp.Or(f.GetUrl(), f.GetName()))
	switch {
	case entry == nil && f.GetUrl() == "":
		return errs.Invalid.Errorf(`the URL is missing, and "ipfctl feed catalog" has no feed %.120q`, f.GetName())
	case entry == nil:
		return nil
	case entry.GetAction() == "" && f.GetAction() == "" && f.GetList() == "":
		return errs.Invalid.Errorf("%s is not a list of offenders, so give the feed an action or a list to fill", entry.GetName())
	}
	f.Catalog, f.Url, f.MoreUrls, f.Every = entry.GetName(), entry.GetUrls()[0], entry.GetUrls()[1:], cmp.Or(f.GetEvery(), entry.GetEvery())
	if len(f.GetSelect()) == 0 {
		f.Select = entry.GetSelect()
	}
	return nil
}

// CheckInterval refuses to download a feed from the catalog more often than its entry says.
func CheckInterval(f *ipfv1.Feed) error {
	every, never := parse.Duration(f.GetEvery())
	text := lookUp(f.GetCatalog()).GetMinEvery()
	if least, _ := parse.Duration(text); never == nil && every < least {
		return errs.BadValue("interval", f.GetEvery(), f.GetCatalog()+" must not be downloaded more often than every "+text)
	}
	return nil
}
