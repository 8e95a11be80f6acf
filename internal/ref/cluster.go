package ref

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"sync/atomic"
)

// ClusterKey is the ring of secrets that the nodes of a cluster share. The first
// signs and is presented, and all are accepted. It is safe for concurrent use.
type ClusterKey struct {
	ring *atomic.Pointer[ring]
}

// ring never changes.
type ring struct {
	generation uint64
	// A function is the one thing that fmt never looks into.
	secrets func() [][32]byte
}

func clusterKeyOf(secrets ...[32]byte) *ClusterKey {
	k := &ClusterKey{new(atomic.Pointer[ring])}
	k.ring.Store(&ring{secrets: func() [][32]byte { return secrets }})
	return k
}

// NewClusterKey returns a ring of one random key.
func NewClusterKey() *ClusterKey { return clusterKeyOf(newSecret()) }

func newSecret() (secret [32]byte) {
	rand.Read(secret[:])
	return secret
}

func (k *ClusterKey) secrets() [][32]byte { return k.ring.Load().secrets() }

// Replace gives k the keys that other has now.
func (k *ClusterKey) Replace(other *ClusterKey) {
	secrets := other.ring.Load().secrets
	for {
		old := k.ring.Load()
		if k.ring.CompareAndSwap(old, &ring{old.generation + 1, secrets}) {
			return
		}
	}
}

// Generation counts the calls of Replace, for those who keep what they derived.
func (k *ClusterKey) Generation() uint64 { return k.ring.Load().generation }

// Format hides the keys from fmt.
func (ClusterKey) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// Derive returns the first key's key for one purpose. It reveals nothing of the
// cluster key, or of the keys for other purposes.
func (k *ClusterKey) Derive(purpose string) [32]byte { return mac(k.secrets()[0], purpose) }

// DeriveAll is Derive for every key of the ring, in order.
func (k *ClusterKey) DeriveAll(purpose string) [][32]byte {
	secrets := k.secrets()
	derived := make([][32]byte, len(secrets))
	for i, secret := range secrets {
		derived[i] = mac(secret, purpose)
	}
	return derived
}

// Fingerprints returns a short public name for every key of the ring, in order.
func (k *ClusterKey) Fingerprints() []string {
	var names []string
	for _, derived := range k.DeriveAll("fingerprint") {
		names = append(names, hex.EncodeToString(derived[:6]))
	}
	return names
}

func mac(key [32]byte, message string) [32]byte {
	h := hmac.New(sha256.New, key[:])
	h.Write([]byte(message))
	return [32]byte(h.Sum(nil))
}
