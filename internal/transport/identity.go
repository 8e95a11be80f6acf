package transport

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"

	"github.com/runm-project/runm/internal/ref"
)

// protocol names the wire format and its version in ALPN.
const protocol = "runm/1"

var errForeignPeer = fmt.Errorf("%w: the two nodes have different ones; give both the same --key-file", ref.ErrForeign)

// identity returns the TLS configuration of either end. Every node derives the
// same Ed25519 key from the cluster key, and accepts only a peer that proves it
// has that key. The certificate is a mere wrapper, with no names or dates that
// matter.
func identity(cluster *ref.ClusterKey) (*tls.Config, error) {
	if cluster == nil {
		return nil, errors.New("nodes need a cluster key to talk; make one with `runm keygen`, and pass it as --key-file")
	}
	secret := cluster.Derive("transport identity")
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
			if len(state.PeerCertificates) == 0 || !public.Equal(state.PeerCertificates[0].PublicKey) {
				return errForeignPeer
			}
			return nil
		},

		SessionTicketsDisabled: true,
		// A page is useless until all of it is there, so small records gain nothing.
		DynamicRecordSizingDisabled: true,
	}, nil
}
