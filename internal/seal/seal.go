// Package seal encrypts small secrets under the cluster key, for storage that
// others can read. It imports only ref, from which it stands apart so that the
// command line links no AES.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"fmt"

	"github.com/runm-project/runm/internal/ref"
)

// A sealed value is a version byte, then AES-256-GCM's nonce, ciphertext and tag.
const (
	version = 1
	purpose = "sealed value 1"
)

// Seal encrypts plain under the first key. Only the same context unseals it.
func Seal(k *ref.ClusterKey, plain []byte, context string) []byte {
	return gcm(k.Derive(purpose)).Seal([]byte{version}, nil, plain, []byte(context))
}

// Unseal tries every key. Unless byFirst, the value must be sealed again before
// its key is retired. Its errors wrap ref.ErrForeign.
func Unseal(k *ref.ClusterKey, sealed []byte, context string) (plain []byte, byFirst bool, err error) {
	if len(sealed) == 0 {
		return nil, false, fmt.Errorf("%w: the sealed value is empty; store it again", ref.ErrForeign)
	}
	if sealed[0] != version {
		return nil, false, fmt.Errorf("%w: the sealed value has version %d, and this runm reads version %d; upgrade this node", ref.ErrForeign, sealed[0], version)
	}
	for i, key := range k.DeriveAll(purpose) {
		if plain, err := gcm(key).Open(nil, nil, sealed[1:], []byte(context)); err == nil {
			return plain, i == 0, nil
		}
	}
	return nil, false, fmt.Errorf("%w: the value was altered, or sealed in another cluster or with a retired key; give all nodes the same --key-file", ref.ErrForeign)
}

func gcm(key [32]byte) cipher.AEAD {
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // Only a key of another size fails.
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		panic(err) // Only another cipher fails.
	}
	return aead
}
