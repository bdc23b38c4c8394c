// Package feed downloads lists and databases and looks up host names on a schedule,
// and puts what has changed in the log.
//
// Only the leader downloads, and it keeps no state of its own: every attempt ends in
// one command that carries the difference, the feed's status and the time of the next
// attempt. A new leader therefore carries on where the last one stopped.
//
// A download that looks wrong never replaces the last good list. A feed's auth header,
// password and query are secrets, and appear in no error or log.
package feed
