// Package faults runs a cluster of real nodes through kills, bad networks, bad
// disks and mixed versions, and checks what its clients saw.
// docs/reference/guarantees.md describes it.
//
// The runs need Linux, root and the build tag "faults". The checker of histories,
// and its own tests, need only Go.
package faults
