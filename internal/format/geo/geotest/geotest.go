// Package geotest makes small geolocation databases for tests.
package geotest

import (
	"bytes"
	"net"
	"testing"

	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"
)

// Countries returns a database in MaxMind's layout, given codes by prefix.
func Countries(t testing.TB, codes map[string]string) []byte {
	t.Helper()
	records := map[string]mmdbtype.Map{}
	for prefix, code := range codes {
		records[prefix] = mmdbtype.Map{"country": mmdbtype.Map{"iso_code": mmdbtype.String(code)}}
	}
	return Write(t, mmdbwriter.Options{DatabaseType: "Test-Country"}, records)
}

// Write returns a database with these records by prefix, which may be reserved ones.
func Write(t testing.TB, options mmdbwriter.Options, records map[string]mmdbtype.Map) []byte {
	t.Helper()
	options.IncludeReservedNetworks = true
	tree, err := mmdbwriter.New(options)
	if err != nil {
		t.Fatal(err)
	}
	for prefix, record := range records {
		_, network, err := net.ParseCIDR(prefix)
		if err == nil {
			err = tree.Insert(network, record)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	var file bytes.Buffer
	if _, err := tree.WriteTo(&file); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}
