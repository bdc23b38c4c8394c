// Package harness runs ipf-node and ipfctl as real processes on loopback, for
// tests that use them as an operator would. It works on Linux and macOS.
//
//	c := harness.StartCluster(t, 3)
//	c.Follower().Ctl("deny", "203.0.113.0/24").OK()
//	c.WaitAnswer("203.0.113.7", http.StatusForbidden)
//
// A [Network] puts them in network namespaces instead, on Linux and as root.
//
// It needs no TestMain. Whatever it starts ends with the test that started it,
// or with the test binary if that is killed or times out. A data race or a panic
// in a process fails the test, and a failed test prints the processes' logs.
//
// Functions that return no error fail the test instead, and so belong on the
// test's own goroutine, unless their comment says otherwise.
package harness
