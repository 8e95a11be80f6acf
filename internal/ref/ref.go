// Package ref owns refs, names, and the keys of seeds and clusters. The command
// line imports it, so it imports nothing of runm's, and neither TLS nor x509.
package ref

import (
	"crypto/hmac"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strconv"
	"strings"
)

// A ref is written runm1:ID:SIGNATURE[@HOST:PORT]/KEY.
const (
	scheme  = "runm"
	version = "1"
	prefix  = scheme + version + ":"

	maxHost = 253

	signing = "ref signature"
)

// Ref locates a seed and carries its key. Only Secret reveals the key.
type Ref struct {
	ID ID
	// Addr is the origin's host:port, or empty if that node does not listen.
	Addr string
	Key  Key

	signature [16]byte
}

// New returns a signed ref with a fresh id and key. The address must be empty
// or pass CheckAddr.
func New(cluster *ClusterKey, addr string) Ref {
	r := Ref{ID: NewID(), Addr: addr}
	rand.Read(r.Key[:])
	return r.Signed(cluster)
}

// Signed returns r signed with the cluster's first key. It vouches for r's
// address, so r must have passed Verify, or come from a trusted source.
func (r Ref) Signed(cluster *ClusterKey) Ref {
	r.signature = r.sign(cluster.Derive(signing))
	return r
}

// sign leaves the seed's key out, so that a wrong key can be told from a ref of
// another cluster.
func (r Ref) sign(key [32]byte) [16]byte {
	sum := mac(key, prefix+r.ID.String()+packAddr(r.Addr))
	return [16]byte(sum[:])
}

// Verify checks that r's id and address were signed with any of the cluster's
// keys. Call it before dialling the address.
func (r Ref) Verify(cluster *ClusterKey) error {
	for _, key := range cluster.DeriveAll(signing) {
		if want := r.sign(key); hmac.Equal(want[:], r.signature[:]) {
			return nil
		}
	}
	return fmt.Errorf("%w: ref %s was altered, or signed in another cluster or with a retired key; give both nodes the same --key-file", ErrForeign, r)
}

// Secret returns the whole word, key included.
func (r Ref) Secret() string { return r.String() + "/" + hex.EncodeToString(r.Key[:]) }

// String returns the word without its key.
func (r Ref) String() string {
	word := prefix + r.ID.String() + ":" + hex.EncodeToString(r.signature[:])
	if r.Addr != "" {
		word += "@" + packAddr(r.Addr)
	}
	return word
}

// Format prints r as String does, whatever the verb.
func (r Ref) Format(f fmt.State, verb rune) {
	if verb == 'q' {
		_, _ = io.WriteString(f, strconv.Quote(r.String()))
		return
	}
	_, _ = fmt.Fprintf(f, fmt.FormatString(f, 's'), r.String())
}

// LogValue logs r as String does.
func (r Ref) LogValue() slog.Value { return slog.StringValue(r.String()) }

// MarshalText encodes r as String does. To store or send a ref, use Secret.
func (r Ref) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// Is reports whether word is meant as a ref, of any version, and not as a name.
func Is(word string) bool {
	_, _, ok := cutVersion(Trim(word))
	return ok
}

func cutVersion(word string) (v, rest string, ok bool) {
	head, rest, hasColon := strings.Cut(word, ":")
	v, hasScheme := strings.CutPrefix(head, scheme)
	return v, rest, hasColon && hasScheme && isVersion(v)
}

func isVersion(v string) bool {
	_, err := strconv.ParseUint(v, 10, 16)
	return err == nil && len(v) <= 5
}

// Parse reads a ref, without checking its signature. Its errors wrap
// ErrMalformed, and quote nothing that may be a key.
func Parse(word string) (Ref, error) {
	public, key, _ := strings.Cut(Trim(word), "/")
	r, err := parsePublic(public)
	switch {
	case err != nil:
	case key == "":
		err = errors.New("its key is missing, as it is in logs and lists")
	default:
		err = unhex(r.Key[:], key, "key")
	}
	if err != nil {
		return Ref{}, fmt.Errorf("%w: %w; pass the whole word that `runm checkpoint --remote-prepare` printed", ErrMalformed, err)
	}
	return r, nil
}

// parsePublic is the inverse of String.
func parsePublic(word string) (Ref, error) {
	var r Ref
	v, rest, ok := cutVersion(word)
	if !ok {
		return r, fmt.Errorf("it does not begin with %q", prefix)
	}
	if v != version {
		return r, fmt.Errorf("it has version %s, and this runm reads version %s (upgrade runm if the ref is newer)", v, version)
	}
	rest, addr, hasAddr := strings.Cut(rest, "@")
	id, signature, _ := strings.Cut(rest, ":")
	if err := unhex(r.ID[:], id, "id"); err != nil {
		return r, err
	}
	if err := unhex(r.signature[:], signature, "signature"); err != nil {
		return r, err
	}
	if hasAddr {
		if r.Addr = unpackAddr(addr); CheckAddr(r.Addr) != nil {
			return r, errors.New("its address is not HOST:PORT")
		}
	}
	return r, nil
}

// CheckAddr reports whether a ref can carry addr.
func CheckAddr(addr string) error {
	host, port, err := net.SplitHostPort(addr)
	if err != nil || host == "" || len(host) > maxHost || !madeOf(host, nameSigns+":%") {
		return fmt.Errorf("address %q is not HOST:PORT", addr)
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || len(port) > 5 {
		return fmt.Errorf("address %q needs a port from 1 to 65535", addr)
	}
	return nil
}

// packAddr drops the brackets of an IPv6 address, which a shell would take for
// a pattern. The port always follows the last colon.
func packAddr(addr string) string {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return addr
	}
	return host + ":" + port
}

func unpackAddr(packed string) string {
	i := strings.LastIndexByte(packed, ':')
	if i < 0 {
		return ""
	}
	return net.JoinHostPort(packed[:i], packed[i+1:])
}
