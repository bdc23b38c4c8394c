package auth

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

var guesser = netip.MustParseAddr("2001:db8::1")

// flood guesses without waiting for any answer, and returns how many guesses would get one.
func flood(b *Throttle, n int) (looked int) {
	for i := range n {
		if _, ok := b.Wait(guesser, fmt.Sprint(time.Now(), i), false, time.Second); ok {
			looked++
		}
	}
	return looked
}

func TestAGuesserGetsFourTriesASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b Throttle
		looked := 0
		for range 600 {
			looked += flood(&b, 100)
			time.Sleep(100 * time.Millisecond)
		}
		if looked < 250 || looked > 254 {
			t.Errorf("%d guesses in a minute, want 240 and the first few", looked)
		}
		flood(&b, 100)
		if _, ok := b.Wait(guesser.Next(), "the-right-guess-at-last", true, time.Second); ok {
			t.Error("a right guess skipped the wait")
		}
		time.Sleep(4 * time.Second)
		if wait, ok := b.Wait(guesser, "the-right-guess-at-last", true, 0); wait != 0 || !ok {
			t.Errorf("after the guessing has ended: %s, %t", wait, ok)
		}
	})
}

func TestAGuesserLocksNobodyOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b Throttle
		b.Wait(guesser, "used-here-before", true, 0)
		flood(&b, 100)
		for _, secret := range []string{"used-here-before", NewSecret(), strings.Repeat("5f", 32)} {
			if wait, ok := b.Wait(guesser, secret, true, 0); wait != 0 || !ok {
				t.Errorf("%s from the guesser's address: %s, %t", secret, wait, ok)
			}
		}
		delayed := 0
		for i := range 100 { // one may share the guesser's lane
			if _, ok := b.Wait(netip.AddrFrom4([4]byte{192, 0, 2, byte(i)}), "chosen-by-hand", true, 0); !ok {
				delayed++
			}
		}
		if delayed > 3 {
			t.Errorf("%d of 100 other addresses must wait", delayed)
		}
	})
}

func TestAnOldTokenIsNoGuess(t *testing.T) {
	var b Throttle
	for i := range 1000 {
		if wait, _ := b.Wait(guesser, "revoked-last-week", false, time.Hour); wait != 0 {
			t.Fatalf("try %d waits %s", i, wait)
		}
	}
}
