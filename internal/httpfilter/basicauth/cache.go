package basicauth

import "crypto/sha256"

// cacheGeneration is how many keys a cache is sure to hold.
const cacheGeneration = 16_384

// A key stands for a name, its hash and a password.
type key [sha256.Size]byte

// A cache is a set of the keys that were used last, in two generations. The
// zero value is empty.
type cache struct {
	young, old map[key]bool
}

func (c *cache) has(k key) bool {
	if !c.young[k] && c.old[k] {
		c.add(k)
	}
	return c.young[k]
}

func (c *cache) add(k key) {
	if c.young == nil || len(c.young) >= cacheGeneration {
		c.young, c.old = map[key]bool{}, c.young
	}
	c.young[k] = true
}
