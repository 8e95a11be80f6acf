package cluster

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"math/big"
)

// identity is a key that lasts as long as the process. Its public half is the
// gateway's id, so etcd's list of members is all that gateways need to trust each other.
type identity struct {
	id          string
	certificate tls.Certificate
}

func newIdentity() (identity, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return identity{}, err
	}
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	return identity{hex.EncodeToString(public), tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}}, err
}

// tlsConfig serves for either end of a connection to a gateway that is trusted.
func (i identity) tlsConfig(trusted func(id string) bool) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{i.certificate},
		// The key is checked below, in place of a chain.
		InsecureSkipVerify: true, ClientAuth: tls.RequireAnyClientCert,
		VerifyConnection: func(state tls.ConnectionState) error {
			if id := idOf(&state); id == "" || !trusted(id) {
				return errors.New("its key is not that of a member in etcd")
			}
			return nil
		},
	}
}

func idOf(state *tls.ConnectionState) string {
	if len(state.PeerCertificates) == 0 {
		return ""
	}
	key, _ := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
	return hex.EncodeToString(key)
}
