package api

import (
	"cmp"
	"encoding/base64"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

const (
	defaultPageSize = 100
	maxPageSize     = 1000
	maxPageBytes    = 1 << 20 // for items whose size varies widely
)

// A pageRequest is the request of any call that lists something.
type pageRequest interface {
	GetPageSize() uint32
	GetPageToken() string
}

// parsePage returns the size of the page, and the key of the last item before
// it. Going by key, a page neither skips nor repeats items when others change.
func parsePage(req pageRequest) (size int, after string, err error) {
	key, err := base64.RawURLEncoding.DecodeString(req.GetPageToken())
	if err != nil {
		return 0, "", badPageToken(req)
	}
	return int(min(cmp.Or(req.GetPageSize(), defaultPageSize), maxPageSize)), string(key), nil
}

func pageToken(lastKey string) string { return base64.RawURLEncoding.EncodeToString([]byte(lastKey)) }

func badPageToken(req pageRequest) error {
	return errs.BadValue("page token", req.GetPageToken(), "it is not from an earlier page")
}
