package cli

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/format/geo"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	// countryBatch is how many prefixes go in one message.
	countryBatch = 10_000
	// countryTimeout is for sending and replicating the largest table.
	countryTimeout = 5 * time.Minute
)

func (p *program) geoipCommand() *cobra.Command {
	return group("geoip", "Load the table that gives each address a country", "ipfctl geoip status", p.geoipLoad(), p.geoipStatus())
}

func (p *program) geoipLoad() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "load FILE|URL",
		Short: "Replace the country table on every node",
		Long: `Replace the country table with that of a .mmdb database from MaxMind, DB-IP,
IPinfo or ip-location-db: country or city, plain, .gz or .tar.gz.

A file is read here, and - is standard input. A URL is downloaded by the leader.
Either ends the schedule of an earlier URL.`,
		Example: `  ipfctl geoip load GeoLite2-Country.mmdb
  ipfctl geoip load https://mirror.example.com/country.mmdb.gz --every 7d`,
		Args:              exactArgs("the database's file or URL"),
		ValidArgsFunction: firstArg(anyFile),
	}
	source := newSourceFlags(cmd, "never")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if strings.Contains(args[0], "://") {
			return p.downloadCountries(cmd.Context(), source, args[0])
		}
		if source.every != "" || source.header != "" || source.headerFileName != "" {
			return usagef("--every and the auth header go with a URL, not with a file")
		}
		db, err := readDatabase(cmd, args[0])
		if err != nil {
			return err
		}
		resp, err := p.uploadCountries(cmd.Context(), db, strings.ToValidUTF8(filepath.Base(args[0]), "?"))
		if err != nil {
			return err
		}
		return p.printLoaded(resp.GetInfo())
	}
	return cmd
}

func readDatabase(cmd *cobra.Command, path string) (*geo.Database[policy.Country], error) {
	in := cmd.InOrStdin()
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			return nil, errs.Invalid.Errorf("%v", err)
		}
		defer f.Close()
		in = f
	}
	db, err := geo.ReadCountries(cmd.Context(), in)
	if err != nil && cmd.Context().Err() == nil {
		return nil, errs.Invalid.Errorf("%s: %v", path, err)
	}
	return db, err
}

func (p *program) uploadCountries(ctx context.Context, db *geo.Database[policy.Country], origin string) (*ipfv1.LoadGeoIPResponse, error) {
	messages := countryMessages(db)
	messages[0].RequestId = rand.Text()
	messages[0].Info = &ipfv1.GeoIP{Origin: origin, DatabaseType: db.Type, BuiltAt: wire.Timestamp(db.Built)}
	return upload(ctx, p, countryTimeout, true, api.LoadGeoIP, messages)
}

// countryMessages splits a table into one message or more.
func countryMessages(db *geo.Database[policy.Country]) (messages []*ipfv1.LoadGeoIPRequest) {
	var last *ipfv1.LoadGeoIPRequest
	var groups map[policy.Country]*ipfv1.CountryPrefixes // of last
	n := 0
	for prefix, country := range db.Table.All() {
		if n%countryBatch == 0 {
			last, groups = &ipfv1.LoadGeoIPRequest{}, map[policy.Country]*ipfv1.CountryPrefixes{}
			messages = append(messages, last)
		}
		n++
		if groups[country] == nil {
			groups[country] = &ipfv1.CountryPrefixes{Country: country.String()}
			last.Countries = append(last.Countries, groups[country])
		}
		groups[country].Prefixes = append(groups[country].Prefixes, prefix.String())
	}
	return messages
}

func (p *program) downloadCountries(ctx context.Context, source *sourceFlags, url string) error {
	added, err := source.add(ctx, p, &ipfv1.Feed{Countries: true}, url)
	if err != nil {
		return err
	}
	consequence := "the download failed, and the country table is as it was"
	if next := formatNextTry(added.GetFeed().GetStatus()); next != "" {
		consequence += " until the next try (" + next + ")"
	}
	if err := failIfStale(added.GetFeed(), consequence); err != nil {
		return err
	}
	resp, err := call(ctx, p, api.GetGeoIP, &ipfv1.GetGeoIPRequest{})
	if err != nil {
		return err
	}
	return p.printLoaded(resp.GetInfo())
}

// printLoaded gives a file and a URL the same output.
func (p *program) printLoaded(info *ipfv1.GeoIP) error {
	return p.print(&ipfv1.LoadGeoIPResponse{Info: info}, func() {
		p.printLine("Loaded a country table of %s from %s.", count(info.GetPrefixes(), "prefix"), info.GetOrigin())
	})
}

func (p *program) geoipStatus() *cobra.Command {
	return &cobra.Command{
		Use:     "status",
		Short:   "Describe the country table",
		Example: "  ipfctl geoip status",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return run(cmd, p, api.GetGeoIP, &ipfv1.GetGeoIPRequest{}, p.showGeoIP)
		},
	}
}

func (p *program) showGeoIP(resp *ipfv1.GetGeoIPResponse) {
	t := p.table()
	if info := resp.GetInfo(); info == nil {
		p.printLine("No country table is loaded.")
	} else {
		t.row("Origin:", info.GetOrigin())
		t.row("Type:", info.GetDatabaseType())
		t.row("Prefixes:", formatNumber(info.GetPrefixes()))
		t.row("Built:", formatTime(info.GetBuiltAt()))
		t.row("Loaded:", formatTime(info.GetLoadedAt()))
	}
	if f := resp.GetFeed(); f != nil {
		s := f.GetStatus()
		state := s.GetState()
		if s.GetError() != "" {
			state = fmt.Sprintf("%s (%s)", state, s.GetError())
		}
		t.row("URL:", f.GetUrl())
		t.row("State:", state)
		t.row("Tried:", formatTime(s.GetTriedAt()))
		t.row("Every:", f.GetEvery())
		t.row("Next:", formatNextTry(s))
	}
	t.flush()
}
