package transport

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"net"
	"slices"
	"sync/atomic"

	"github.com/runm-project/runm/internal/ref"
)

// protocol names the wire format and its version in ALPN.
const protocol = "runm/1"

const identityPurpose = "transport identity"

var errForeignPeer = fmt.Errorf("%w: the two nodes have different ones; give both the same --key-file", ref.ErrForeign)

// identity returns the TLS configuration of either end, for the keys that the
// cluster has now. Every node derives the same Ed25519 key from each of them. It
// presents the first, and accepts only a peer that proves it has one. The
// certificate is a mere wrapper, with no names or dates that matter.
func identity(cluster *ref.ClusterKey) (*tls.Config, error) {
	accepted := publicKeysOf(cluster)
	secret := cluster.Derive(identityPurpose)
	private := ed25519.NewKeyFromSeed(secret[:])
	public := ed25519.PublicKey(private[ed25519.SeedSize:])

	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return nil, fmt.Errorf("make the node's certificate: %w", err)
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		NextProtos:   []string{protocol},
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		ClientAuth:   tls.RequireAnyClientCert,

		// This turns off the check of chain, name and date. TLS still makes the
		// peer sign the handshake with the key that is compared below.
		InsecureSkipVerify: true, //nolint:gosec // The key is pinned.
		VerifyConnection: func(state tls.ConnectionState) error {
			if !accepted.has(peerKey(state)) {
				return errForeignPeer
			}
			return nil
		},

		SessionTicketsDisabled: true,
		// A page is useless until all of it is there, so small records gain nothing.
		DynamicRecordSizingDisabled: true,
	}, nil
}

type publicKeys []ed25519.PublicKey

func publicKeysOf(cluster *ref.ClusterKey) publicKeys {
	var keys publicKeys
	for _, secret := range cluster.DeriveAll(identityPurpose) {
		keys = append(keys, ed25519.PublicKey(ed25519.NewKeyFromSeed(secret[:])[ed25519.SeedSize:]))
	}
	return keys
}

func (keys publicKeys) has(key crypto.PublicKey) bool {
	return slices.ContainsFunc(keys, func(k ed25519.PublicKey) bool { return k.Equal(key) })
}

// peerKey returns the key that the other end presented, or nil.
func peerKey(state tls.ConnectionState) crypto.PublicKey {
	if len(state.PeerCertificates) == 0 {
		return nil
	}
	return state.PeerCertificates[0].PublicKey
}

// credentials keeps a node's identity in step with its cluster's keys.
type credentials struct {
	cluster *ref.ClusterKey
	latest  atomic.Pointer[issue]
}

// issue is what one generation of the cluster's keys amounts to.
type issue struct {
	generation uint64
	config     *tls.Config
	accepted   publicKeys
}

// newCredentials also returns the configuration that holds until the keys change.
func newCredentials(cluster *ref.ClusterKey) (*credentials, *tls.Config, error) {
	if cluster == nil {
		return nil, nil, errors.New("nodes need a cluster key to talk; make one with `runm keygen`, and pass it as --key-file")
	}
	c := &credentials{cluster: cluster}
	config, err := c.config()
	return c, config, err
}

func (c *credentials) current() (*issue, error) {
	// Read this first: if the keys change below, the next call starts over.
	generation := c.cluster.Generation()
	if latest := c.latest.Load(); latest != nil && latest.generation == generation {
		return latest, nil
	}
	config, err := identity(c.cluster)
	if err != nil {
		return nil, err
	}
	fresh := &issue{generation: generation, config: config, accepted: publicKeysOf(c.cluster)}
	c.latest.Store(fresh)
	return fresh, nil
}

// config returns the configuration for a handshake that begins now.
func (c *credentials) config() (*tls.Config, error) {
	now, err := c.current()
	if err != nil {
		return nil, err
	}
	return now.config, nil
}

// check fails if the key that a peer once proved is no longer accepted.
func (c *credentials) check(peer crypto.PublicKey) error {
	now, err := c.current()
	if err == nil && !now.accepted.has(peer) {
		return errForeignPeer
	}
	return err
}

// explain names the cause if err is a server's refusal of the key that we
// presented. In TLS 1.3 that comes in place of the first reply. A node with one
// key can't be refused so, having found that the server has the same.
func (c *credentials) explain(err error) error {
	if isAlert(err) && len(c.cluster.Fingerprints()) > 1 {
		return fmt.Errorf("%w: it does not accept this node's first key; give both the same --key-file, and run `runm daemon --reload`", ref.ErrForeign)
	}
	return err
}

// isAlert reports whether the other end has sent a TLS alert.
func isAlert(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "remote error"
}

// guardedConn is the server's end of a connection. It fails at the first bytes
// that arrive once the peer's key is retired. The client sees a connection that
// was closed while idle, and dials again.
type guardedConn struct {
	net.Conn
	credentials *credentials
	peer        crypto.PublicKey // nil during the handshake
}

func (g *guardedConn) Read(p []byte) (int, error) {
	n, err := g.Conn.Read(p)
	if n > 0 && g.peer != nil {
		if err := g.credentials.check(g.peer); err != nil {
			return 0, err
		}
	}
	return n, err
}
