package egress

import (
	"cmp"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

const (
	redacted    = "xxxxx" // stands in for a secret
	maxCauseLen = 400     // characters
	// minSecretLen keeps a parameter such as v=4 from redacting every 4.
	minSecretLen = 4
)

// Redacted returns the URL without its password and the values of its query. A user
// name with no password, or a parameter with no value, is taken for a token.
func (t Target) Redacted() string {
	u, err := url.Parse(t.URL)
	if err != nil || u.Host == "" {
		return redacted
	}
	if password, _ := u.User.Password(); password != "" {
		u.User = url.UserPassword(u.User.Username(), redacted)
	} else if u.User != nil {
		u.User = url.User(redacted)
	}
	if u.RawQuery != "" {
		params := strings.Split(u.RawQuery, "&")
		for i, param := range params {
			name, _ := splitParam(param)
			params[i] = name + redacted
		}
		u.RawQuery = strings.Join(params, "&")
	}
	if t.SecretPath && u.Path != "" && u.Path != "/" {
		u.Path = "/" + redacted
	}
	u.Fragment = ""
	return UnescapeDate(u.String())
}

// UnescapeDate puts back the {YYYY} and {MM} of a feed's URL, which package url escapes.
func UnescapeDate(text string) string {
	return strings.NewReplacer("%7BYYYY%7D", "{YYYY}", "%7BMM%7D", "{MM}").Replace(text)
}

// quotedURL matches a URL in an error, where a redirect's may have secrets of its own.
var quotedURL = regexp.MustCompile(`"[^"\s]*(://|\?)[^"]*"`)

// RedactError returns the text of err for a status or the log. Servers
// repeat what they were sent, and parsers quote it, so the secrets are taken out.
func (t Target) RedactError(err error) string {
	text := quotedURL.ReplaceAllString(err.Error(), `"`+redacted+`"`)
	for _, secret := range t.secrets() {
		text = strings.ReplaceAll(text, secret, redacted)
	}
	return fmt.Sprintf("%.*s", maxCauseLen, strings.ToValidUTF8(text, "?"))
}

// secrets returns the target's secrets longest first, since one may contain another.
func (t Target) secrets() []string {
	_, value := splitHeader(t.AuthHeader)
	secrets := strings.Fields(value)
	if u, err := url.Parse(t.URL); err == nil {
		password, _ := u.User.Password()
		secrets = append(secrets, cmp.Or(password, u.User.Username()))
		for param := range strings.SplitSeq(u.RawQuery, "&") {
			_, value := splitParam(param)
			decoded, _ := url.QueryUnescape(value)
			secrets = append(secrets, value, decoded)
		}
		if t.SecretPath {
			secrets = slices.Concat(secrets, strings.Split(u.Path, "/"), strings.Split(u.EscapedPath(), "/"))
		}
	}
	slices.SortFunc(secrets, func(a, b string) int { return cmp.Compare(len(b), len(a)) })
	return slices.DeleteFunc(secrets, func(s string) bool { return len(s) < minSecretLen })
}

// splitParam splits a query's parameter after its "=". One with no value is all
// value: it may be a token, with or without base64's padding.
func splitParam(param string) (name, value string) {
	name, value, _ = strings.Cut(param, "=")
	if strings.Trim(value, "=") == "" {
		return "", param
	}
	return name + "=", value
}
