package cli

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/format/geo"
	"github.com/ipf-cluster/ipf/internal/importer"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// tableTimeout is for sending and replicating the largest table.
const tableTimeout = 5 * time.Minute

// A labelTable is what differs between the commands for countries and for ASNs.
type labelTable[L comparable] struct {
	command, noun, article string
	databases, example     string
	feed                   *ipfv1.Feed

	read   func(context.Context, io.Reader) (*geo.Database[L], error)
	upload func(_ context.Context, _ *geo.Database[L], name string) (*ipfv1.GeoIP, error)
	status func(context.Context) (tableStatus, error)
}

// A tableStatus is the response that describes a table.
type tableStatus interface {
	proto.Message
	GetInfo() *ipfv1.GeoIP
	GetFeed() *ipfv1.Feed
}

func (p *program) geoipCommand() *cobra.Command {
	return labelTable[policy.Country]{
		command: "geoip", noun: "country table", article: "a", databases: "a country or city database", example: "GeoLite2-Country.mmdb",
		feed: &ipfv1.Feed{Countries: true}, read: geo.ReadCountries, upload: p.uploadCountries,
		status: func(ctx context.Context) (tableStatus, error) {
			return call(ctx, p, api.GetGeoIP, &ipfv1.GetGeoIPRequest{})
		},
	}.commands(p, "Load the table that gives each address a country")
}

func (p *program) asnCommand() *cobra.Command {
	return labelTable[policy.ASN]{
		command: "asn", noun: "ASN table", article: "an", databases: "an ASN database", example: "ip2asn-combined.tsv.gz",
		feed: &ipfv1.Feed{Asns: true}, read: geo.ReadASNs, upload: p.uploadASNs,
		status: func(ctx context.Context) (tableStatus, error) {
			return call(ctx, p, api.GetASNs, &ipfv1.GetASNsRequest{})
		},
	}.commands(p, "Load the table that gives each address an autonomous system")
}

func (t labelTable[L]) commands(p *program, short string) *cobra.Command {
	status := &cobra.Command{
		Use:     "status",
		Short:   "Describe the " + t.noun,
		Example: "  ipfctl " + t.command + " status",
		RunE: func(cmd *cobra.Command, _ []string) error {
			resp, err := t.status(cmd.Context())
			if err != nil {
				return err
			}
			return p.print(resp, func() { p.showTable(t.noun, resp) })
		},
	}
	return group(t.command, short, strings.TrimSpace(status.Example), t.loadCommand(p), status)
}

func (t labelTable[L]) loadCommand(p *program) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "load FILE|URL",
		Short: "Replace the " + t.noun + " on every node",
		Long: "Replace the " + t.noun + " with that of " + t.databases + ` from MaxMind,
DB-IP, IPinfo, IP2Location, iptoasn or ip-location-db: .mmdb, CSV or TSV, and
plain, .gz or .tar.gz.

A file is read here, and - is standard input. A URL is downloaded by the leader,
with the year and month in place of {YYYY} and {MM}. Either ends the schedule of
an earlier URL.`,
		Example:           fmt.Sprintf("  ipfctl %[1]s load %[2]s\n  ipfctl %[1]s load 'https://mirror.example.com/%[1]s-{YYYY}-{MM}.mmdb.gz' --every 7d", t.command, t.example),
		Args:              exactArgs("the database's file or URL"),
		ValidArgsFunction: firstArg(anyFile),
	}
	source := newSourceFlags(cmd, "never")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var info *ipfv1.GeoIP
		switch {
		case strings.Contains(args[0], "://"):
			info, err = t.download(cmd.Context(), p, source, args[0])
		case source.every != "" || source.header != "" || source.headerFileName != "":
			err = usagef("--every and the auth header go with a URL, not with a file")
		default:
			info, err = t.loadFile(cmd.Context(), args[0], cmd.InOrStdin())
		}
		if err != nil {
			return err
		}
		return p.print(&ipfv1.LoadGeoIPResponse{Info: info}, func() {
			p.printLine("Loaded %s %s of %s from %s.", t.article, t.noun, count(info.GetPrefixes(), "prefix"), info.GetOrigin())
		})
	}
	return cmd
}

func (t labelTable[L]) loadFile(ctx context.Context, path string, in io.Reader) (*ipfv1.GeoIP, error) {
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			return nil, errs.Invalid.Errorf("%v", err)
		}
		defer f.Close()
		in = f
	}
	db, err := t.read(ctx, in)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	} else if err != nil {
		return nil, errs.Invalid.Errorf("%s: %v", path, err)
	}
	return t.upload(ctx, db, filepath.Base(path))
}

func (t labelTable[L]) download(ctx context.Context, p *program, source *sourceFlags, url string) (*ipfv1.GeoIP, error) {
	t.feed.Url, t.feed.Every = strings.TrimSpace(url), "never"
	added, err := source.add(ctx, p, t.feed)
	if err != nil {
		return nil, err
	}
	p.printNotes(added.GetNotes(), false)
	consequence := "the download failed, and the " + t.noun + " is as it was"
	if next := formatNextTry(added.GetFeed().GetStatus().GetNextAt()); next != "" {
		consequence += " until the next try (" + next + ")"
	}
	if err := failIfStale(added.GetFeed(), consequence); err != nil {
		return nil, err
	}
	resp, err := t.status(ctx)
	return resp.GetInfo(), err
}

func (p *program) uploadCountries(ctx context.Context, db *geo.Database[policy.Country], name string) (*ipfv1.GeoIP, error) {
	messages := slices.Collect(importer.Countries(db, name, rand.Text()))
	resp, err := upload(ctx, p, tableTimeout, true, api.LoadGeoIP, messages)
	return resp.GetInfo(), err
}

func (p *program) uploadASNs(ctx context.Context, db *geo.Database[policy.ASN], name string) (*ipfv1.GeoIP, error) {
	messages := slices.Collect(importer.ASNs(db, name, rand.Text()))
	resp, err := upload(ctx, p, tableTimeout, true, api.LoadASNs, messages)
	p.printNotes(resp.GetNotes(), false)
	return resp.GetInfo(), err
}

func (p *program) showTable(noun string, resp tableStatus) {
	t := p.table()
	if info := resp.GetInfo(); info == nil {
		p.printLine("No %s is loaded.", noun)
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
		t.row("Next:", formatNextTry(s.GetNextAt()))
	}
	t.flush()
}
