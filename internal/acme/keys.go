package acme

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
)

const (
	keySize = 32
	maxKeys = 16
)

// A keyRing seals with its first key, and opens with any. The others are those that the
// node has sealed with before, so that what they sealed survives a change of secret.
type keyRing []cipher.AEAD

// loadKeyRing reads a file with a key in hexadecimal on each line, and puts the secret's key
// first in it. With no secret, the first key stays or is made at random.
func loadKeyRing(path, secret string) (ring keyRing, _ error) {
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	saved := strings.Fields(text)
	keys := slices.Clone(saved)
	if secret != "" || len(keys) == 0 {
		if secret == "" {
			secret = rand.Text() + rand.Text()
		}
		key, err := hkdf.Key(sha256.New, []byte(secret), nil, "ipf certificate keys 1", keySize)
		if err != nil {
			return nil, err
		}
		first := hex.EncodeToString(key)
		keys = append([]string{first}, slices.DeleteFunc(keys, func(key string) bool { return key == first })...)
		keys = keys[:min(len(keys), maxKeys)]
	}

	for _, text := range keys {
		key, err := hex.DecodeString(text)
		if err != nil || len(key) != keySize {
			return nil, fmt.Errorf("%s is damaged; without it, what cannot be opened is ordered again", path)
		}
		block, _ := aes.NewCipher(key) // the size is right
		aead, err := cipher.NewGCMWithRandomNonce(block)
		if err != nil {
			return nil, err
		}
		ring = append(ring, aead)
	}
	if slices.Equal(keys, saved) {
		return ring, nil
	}
	return ring, textfile.WriteSecret(path, strings.Join(keys, "\n"))
}

// seal ties a secret to the name that it is stored under.
func (r keyRing) seal(name string, secret []byte) []byte {
	return r[0].Seal(nil, nil, secret, []byte(name))
}

// open returns nil if no key fits. old is set if that is not the first.
func (r keyRing) open(name string, sealed []byte) (secret []byte, old bool) {
	for i, key := range r {
		if secret, err := key.Open([]byte{}, nil, sealed, []byte(name)); err == nil {
			return secret, i > 0
		}
	}
	return nil, false
}
