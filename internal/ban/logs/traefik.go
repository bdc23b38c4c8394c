package logs

import (
	"cmp"
	"strconv"
	"time"
)

// parseTraefik reads a line of Traefik's JSON.
func parseTraefik(f jsonItems, now time.Time) (Event, Result) {
	clients := cmp.Or(f.text("ClientHost"), f.text("ClientAddr"))
	if clients == "" {
		return Event{}, Unknown
	}
	status, _ := strconv.Atoi(f.raw("DownstreamStatus"))
	user := f.text("ClientUsername")
	return request(Event{
		Time:        parseTime(cmp.Or(f.text("StartUTC"), f.text("StartLocal"), f.text("time")), now),
		Clients:     parseChain(clients),
		Method:      f.text("RequestMethod"),
		Host:        f.text("RequestHost"),
		Path:        f.text("RequestPath"),
		Status:      status,
		Credentials: user != "" && user != "-" || f.raw("request_Authorization") != "",
		FetchSite:   f.text("request_Sec-Fetch-Site"),
		FetchDest:   f.text("request_Sec-Fetch-Dest"),
	})
}
