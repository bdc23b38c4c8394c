package audit

import (
	"net/netip"
	"strings"
	"testing"
	"time"
)

var refusedAt = time.Date(2026, 3, 14, 15, 9, 26, 0, time.UTC)

// References are quoted days later, perhaps to a newer version, so their form is fixed.
func TestReferenceRoundTrip(t *testing.T) {
	for _, tt := range []struct{ client, reference, parsed string }{
		{"203.0.113.7", "SC07-21V9-PNX2-C5MF", "203.0.113.7"},
		{"::ffff:203.0.113.7", "SC07-21V9-PNX2-C5MF", "203.0.113.7"},
		{"2001:db8::1%eth0", "400G-VE00-0000-0000-0000-0000-05MV-AYH6-2A3G", "2001:db8::1"},
	} {
		reference := Reference(netip.MustParseAddr(tt.client), refusedAt.Add(999*time.Millisecond))
		if reference != tt.reference {
			t.Errorf("the reference for %s is %s, want %s", tt.client, reference, tt.reference)
		}
		for _, typed := range []string{
			reference,
			strings.ToLower(reference),
			strings.ReplaceAll(reference, "-", ""),
			strings.ReplaceAll(reference, "-", "\u2011"),
			" " + strings.ReplaceAll(reference, "-", " \u00a0") + "\r\n",
			strings.NewReplacer("0", "o", "1", "l").Replace(reference),
		} {
			if client, at, err := ParseReference(typed); err != nil || client.String() != tt.parsed || !at.Equal(refusedAt) {
				t.Errorf("ParseReference(%q) = %v, %v, %v", typed, client, at, err)
			}
		}
	}
}

func TestReferenceWithASlipIsRefused(t *testing.T) {
	for _, client := range []string{"203.0.113.7", "2001:db8::1"} {
		good := bareReference(Reference(netip.MustParseAddr(client), refusedAt))
		var slips []string
		for i := range good {
			slips = append(slips, good[:i], good[:i]+good[i+1:], good[:i+1]+good[i:])
			for _, c := range "0123456789ABCDEFGHJKMNPQRSTUVWXYZ" {
				slips = append(slips, good[:i]+string(c)+good[i+1:])
			}
			if i > 0 {
				slips = append(slips, good[:i-1]+good[i:i+1]+good[i-1:i]+good[i+1:])
			}
		}
		for _, slip := range slips {
			if _, _, err := ParseReference(slip); err == nil && slip != good {
				t.Errorf("%s was accepted in place of %s", slip, good)
			}
		}
	}
}

func TestAnAddressIsNoReference(t *testing.T) {
	for _, s := range []string{"", "203.0.113.7", "203.100.113.7/32", "2001:db8:1:2::77", "::", "AS64496", "@office"} {
		if _, _, err := ParseReference(s); err == nil || !strings.Contains(err.Error(), "16 or 36") {
			t.Errorf("ParseReference(%q): %v", s, err)
		}
	}
}
