//go:build !linux

package firewall

import "errors"

var errNotLinux = errors.New("the firewall needs nftables, which only Linux has")

// A Table exists only on Linux.
type Table struct{}

type set struct{}

// Open fails.
func Open(Config) (*Table, error) { return nil, errNotLinux }

// Close does nothing.
func (*Table) Close() {}

// InForce is always false.
func (*Table) InForce() bool { return false }

// Remove fails.
func (*Table) Remove() (bool, []string, error) { return false, nil, errNotLinux }

// Apply fails.
func (*Table) Apply(*Update) error { return errNotLinux }

// Repair fails.
func (*Table) Repair() (bool, error) { return false, errNotLinux }

// Status is always zero.
func (*Table) Status() Status { return Status{} }
