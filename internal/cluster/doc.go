// Package cluster replicates the state machine with hashicorp/raft: storage,
// transport, finding and joining other nodes, and forwarding to the leader.
//
// It adds what Raft leaves to its user:
//
//   - A restarted node rebuilds its last state before it has a leader, from the
//     newest snapshot and the log up to a watermark (boot.go, watermark.go).
//   - Nodes prove to each other that they hold the cluster secret, and which
//     node they are (identity.go).
//   - Followers hear of a commit at once (announce.go), and a returning follower
//     is served at once (transport.go).
//   - A follower whose log conflicts with the leader's snapshot still catches up
//     (inbox.go), and so does one that is slow to install it (compact.go).
//   - A node whose disk fails falls silent instead of crashing or going on
//     leading (store.go).
//   - A cluster is founded once, and nodes earn their vote (join.go, admit.go).
//   - No entry is written that a member could not read (format.go).
//   - A node notices that it is falling behind, and a leader that it cannot be
//     called (stale.go).
package cluster
