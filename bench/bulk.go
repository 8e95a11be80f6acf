package main

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"math/big"
	"net"
	"os"
	"time"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/libmitosis"
)

// bulkRead has a child on a new node read all of a seed.
func (b *bench) bulkRead() ([]row, error) {
	w := touch(1024, 100, 0, 1)
	seed, err := b.seed(w)
	if err != nil {
		return nil, err
	}
	other, err := b.runc()
	if err != nil {
		return nil, err
	}
	data := make([]byte, w.bytes)
	_, _ = rand.Read(data) // It never fails.
	ours, theirs, err := interleave(b.heavyRuns, seed.onNewNode((*bench).runm, libmitosis.ForkOptions{}).timer(b, seed.parent, endToEnd),
		func() (float64, error) { return copyOverTLS(data, seed.node, other.node) })
	if err != nil {
		return nil, err
	}
	return []row{versus("read all of a remote 1 GiB seed", ours, "a copy over TLS", theirs).slowerByAtMost(1.25)}, nil
}

// copyOverTLS times a copy from memory on one node to a file in memory on another.
func copyOverTLS(data []byte, from, to *testbed.Node) (float64, error) {
	public, private, _ := ed25519.GenerateKey(nil) // It never fails.
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return 0, err
	}
	config := &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}, InsecureSkipVerify: true}
	host, _, _ := net.SplitHostPort(from.Addr)
	var listener net.Listener
	if err := from.InNetwork(func() (err error) {
		listener, err = tls.Listen("tcp", net.JoinHostPort(host, "0"), config)
		return err
	}); err != nil {
		return 0, err
	}
	defer listener.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			_, _ = conn.Write(data) // The reader finds it short.
			conn.Close()
		}
	}()
	file, err := os.CreateTemp("/run", "copy-")
	if err != nil {
		return 0, err
	}
	defer os.Remove(file.Name())
	defer file.Close()

	settle()
	began := time.Now()
	var conn net.Conn
	if err := to.InNetwork(func() (err error) {
		conn, err = tls.Dial("tcp", listener.Addr().String(), config)
		return err
	}); err != nil {
		return 0, err
	}
	defer conn.Close()
	piece := make([]byte, mib)
	for range len(data) / mib {
		_, readErr := io.ReadFull(conn, piece)
		if _, err := file.Write(piece); err != nil || readErr != nil {
			return 0, errors.Join(errors.New("the plain copy failed"), cmp.Or(readErr, err))
		}
	}
	return millis(time.Since(began)), nil
}
