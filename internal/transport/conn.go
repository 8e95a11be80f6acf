package transport

import (
	"context"
	"crypto"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
)

// maxVersions is the most that is read of a server's list of its versions.
const maxVersions = 256

// conn is the client's end of one connection.
type conn struct {
	link
	forget func() bool // detaches it from the client's Close
	expiry *time.Timer // runs while it is idle; guarded by its peer's mu

	credentials *credentials
	serverKey   crypto.PublicKey
}

// dial connects to addr, and checks that node's cluster key and version. Before
// the handshake it calls connected, unless that is nil.
func (c *Client) dial(ctx context.Context, addr string, connected func(roundTrip time.Duration)) (*conn, error) {
	// The caller's deadline must reach the dial as a cancellation, which can
	// only come after ctx has ended. A socket's deadline may come just before.
	dialling, cancel := context.WithCancel(c.open)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()

	config, err := c.credentials.config()
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{Timeout: c.stallTimeout}
	tcp, err := dialer.DialContext(dialling, "tcp", addr)
	if err != nil {
		return nil, err
	}
	if connected != nil {
		connected(roundTripOf(tcp))
	}
	sock := &socket{Conn: tcp, readPatience: c.stallTimeout, writePatience: c.stallTimeout}
	fresh := &conn{link: link{socket: sock, tls: tls.Client(sock, config)}, credentials: c.credentials}
	fresh.forget = context.AfterFunc(c.open, fresh.link.close)

	defer context.AfterFunc(ctx, fresh.close)()
	if err := fresh.handshake(dialling, c.config.NextProtos); err != nil {
		fresh.close()
		return nil, err
	}
	return fresh, nil
}

func (c *conn) handshake(ctx context.Context, ours []string) error {
	if err := c.tls.HandshakeContext(ctx); err != nil {
		return err
	}
	if state := c.tls.ConnectionState(); state.NegotiatedProtocol != "" {
		c.serverKey = peerKey(state)
		return nil
	}
	// The mismatch is certain, whether or not the list arrives.
	theirs, _ := io.ReadAll(io.LimitReader(c.tls, maxVersions))
	return fmt.Errorf("%w: it speaks %q, and this node %q; upgrade the older one",
		ErrVersion, printable(theirs), strings.Join(ours, " "))
}

func (c *conn) close() {
	c.forget()
	c.link.close()
}

// roundTrip sends a request and receives its reply. It also reports whether any
// frame came back. After any error but a *remoteError, c is unusable.
func (c *conn) roundTrip(req *request, receive receiver, workTimeout time.Duration) (heard bool, err error) {
	if err := c.credentials.check(c.serverKey); err != nil {
		return false, err
	}
	if err := c.write(req.kind, req.encode()); err != nil {
		return false, err
	}
	for began := time.Now(); time.Since(began) < workTimeout; heard = true {
		k, size, err := c.readHeader()
		switch {
		case err != nil:
			return heard, c.credentials.explain(err)
		case k == kindDone:
			return true, receive(&c.link, size)
		case k == kindFailed:
			body, err := c.readBody(size, maxFailure)
			if err != nil {
				return true, err
			}
			return true, decodeFailure(body)
		case k != kindWorking || size != 0:
			return true, fmt.Errorf("it sent an unexpected frame, of kind %d and %d bytes", k, size)
		}
	}
	return true, fmt.Errorf("it has been working on one request for over %s", workTimeout)
}
