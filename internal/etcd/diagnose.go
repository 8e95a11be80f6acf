package etcd

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"
)

const diagnoseLimit = time.Second

// diagnose looks for a mistake in the TLS settings, which gRPC reports as it
// does an outage. It returns nil if it finds none.
func (e *Client) diagnose(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, diagnoseLimit)
	defer cancel()
	mistakes := make([]error, len(e.endpoints))
	var all sync.WaitGroup
	for i, endpoint := range e.endpoints {
		all.Go(func() { mistakes[i] = findMistake(ctx, endpoint.url, e.tls) })
	}
	all.Wait()
	return cmp.Or(mistakes...)
}

func findMistake(ctx context.Context, u *url.URL, config *tls.Config) error {
	err := handshake(ctx, u.Host, config)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case u.Scheme == "http" && (err == nil || untrusted || isAlert(err)):
		return fmt.Errorf("etcd at %s speaks TLS: write https://%s", u, u.Host)
	case u.Scheme == "http" || err == nil:
		return nil
	case untrusted:
		return fmt.Errorf("cannot trust etcd at %s: %w; give --etcd-ca the authority that signed its certificate, and --etcd a host that it names", u, err)
	case isAlert(err):
		return fmt.Errorf("etcd at %s refused this node: %w; give --etcd-cert and --etcd-key a client certificate that it trusts", u, err)
	case speaksHTTP(ctx, u.Host):
		return fmt.Errorf("etcd at %s does not speak TLS: turn that on, or write http://%s", u, u.Host)
	}
	return nil
}

func handshake(ctx context.Context, host string, config *tls.Config) error {
	conn, err := (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", host)
	if err != nil {
		return err
	}
	defer conn.Close()
	// In TLS 1.3 a server refuses a certificate after the client's handshake is
	// over. Writing first could lose its alert to a reset.
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if _, err := conn.Read(make([]byte, 1)); isAlert(err) {
		return err
	}
	return nil
}

// isAlert reports whether err is a TLS alert from the other side.
func isAlert(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "remote error"
}

func speaksHTTP(ctx context.Context, host string) bool {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+host+"/version", nil)
	if err != nil {
		return false
	}
	reply, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return false
	}
	defer reply.Body.Close()
	return reply.StatusCode == http.StatusOK
}
