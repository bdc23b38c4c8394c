// Package policy is the model of scopes and rules, and the decision
// that is made from them.
//
// A [State] never changes, so any number of goroutines may use it without a
// lock. An [Editor] derives the next State at a cost in proportion to the
// change. Nothing here reads a clock, a disk or the network: equal edits give
// equal states on every node.
package policy
