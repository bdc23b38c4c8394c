package policy

import "testing"

func TestParseSet(t *testing.T) {
	for text, want := range map[string]string{
		"@Office": "@office", " as64500": "AS64500", "AS4294967295": "AS4294967295", "Home.Example.NET.": "home.example.net",
		"home.example.net/64": "home.example.net/64", "as1.example.net": "as1.example.net", "192.0.2.1.nip.example": "192.0.2.1.nip.example",
		"x.com": "x.com", "360.cn": "360.cn",
		"@": "", "@a b": "", "AS0": "", "AS4294967296": "", "AS1x": "", "AS1.5": "", "home.example.net/24": "", "a..example.net": "",
	} {
		s, err := ParseSet(text)
		if !NamesSet(text) || (err == nil) != (want != "") || err == nil && s.String() != want {
			t.Errorf("%q gives %q and %v, want %q", text, s, err, want)
		}
	}
	for _, text := range []string{
		"office", "asn", "192.0.2.1", "192.0.2.256", "192.0.2.x", "192.0.2.xxx", "192.0.xx.xx", "192.0.2.1a", "192.0.2.ab", "192.0.2.*",
		"::ffff:192.0.2.1", "*.example.net", "192.0.2.1-192.0.2.9", "https://example.net", "",
	} {
		if NamesSet(text) {
			t.Errorf("%q is taken for a set", text)
		}
	}
}
