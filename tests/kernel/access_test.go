//go:build guest

package kernel

import (
	"bytes"
	"errors"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/testbed"
)

const page = span.PageSize

var ownIP = netip.MustParseAddr(hereIP)

// A peer is both ends of a link, which loops back through this guest's own device.
type peer struct {
	t               *testing.T
	device          *kmod.Device
	granter, reader *kmod.Link
}

func openDevice(t *testing.T) *kmod.Device {
	device, err := kmod.Open()
	must(t, err)
	t.Cleanup(device.Close)
	return device
}

func dial(t *testing.T, device *kmod.Device, addr netip.AddrPort, token kmod.Token) (*kmod.Link, error) {
	link, err := device.Connect(ownIP, addr, token)
	must(t, err)
	t.Cleanup(link.Close)
	return link, link.Await(testbed.Patience())
}

func newPeer(t *testing.T) peer {
	p := peer{t: t, device: openDevice(t)}
	granter, addr, err := p.device.Listen(ownIP, kmod.Token{1})
	must(t, err)
	t.Cleanup(granter.Close)
	p.granter = granter
	p.reader, err = dial(t, p.device, addr, kmod.Token{1})
	must(t, errors.Join(err, granter.Await(testbed.Patience())))
	return p
}

func (p peer) newStore() *kmod.Store {
	store, err := p.device.NewStore()
	must(p.t, err)
	p.t.Cleanup(store.Close)
	return store
}

// grant opens the middle one of three pages, which are full of mark.
func (p peer) grant(mark byte) *kmod.Grant {
	store := p.newStore()
	_, err := store.WriteAt(bytes.Repeat([]byte{mark}, 3*page), 0)
	must(p.t, err)
	g, err := p.granter.Grant(store, span.Set{span.Page(page)})
	must(p.t, err)
	p.t.Cleanup(g.Close)
	return g
}

// read returns the first byte of the page at a remote address.
func (p peer) read(address uint64, key uint32) (byte, error) {
	store := p.newStore()
	must(p.t, store.SetRoutes([]kmod.Route{{Span: span.Page(0), Source: p.reader, From: address, Key: key}}))
	fillErr := store.Fill(span.Set{span.Page(0)})
	var b [1]byte
	_, err := store.File().ReadAt(b[:], 0)
	if (err == nil) != (fillErr == nil) {
		p.t.Fatalf("the fill gave %v, but the read %v", fillErr, err)
	}
	return b[0], err
}

func (p peer) mustRead(g *kmod.Grant, mark byte) {
	p.t.Helper()
	if got, err := p.read(g.Address, g.Keys[0]); got != mark || err != nil {
		p.t.Fatalf("a granted page begins with %d (%v), want %d", got, err, mark)
	}
}

func TestPeerReadsOnlyWhatItWasGranted(t *testing.T) {
	for name, attempt := range map[string]func(p peer, own *kmod.Grant) (uint64, uint32){
		"wrong key":      func(_ peer, own *kmod.Grant) (uint64, uint32) { return own.Address, own.Keys[0] ^ 1 },
		"no key":         func(peer, *kmod.Grant) (uint64, uint32) { return 1 << 20, 0 },
		"the page above": func(_ peer, own *kmod.Grant) (uint64, uint32) { return own.Address + page, own.Keys[0] },
		"the page below": func(_ peer, own *kmod.Grant) (uint64, uint32) { return own.Address - page, own.Keys[0] },
		"revoked key": func(_ peer, own *kmod.Grant) (uint64, uint32) {
			own.Close()
			return own.Address, own.Keys[0]
		},
		"a later key at a revoked address": func(p peer, own *kmod.Grant) (uint64, uint32) {
			own.Close()
			return own.Address, p.grant(8).Keys[0]
		},
		"another peer's key": func(p peer, _ *kmod.Grant) (uint64, uint32) {
			other := newPeer(p.t)
			theirs := other.grant(9)
			other.mustRead(theirs, 9)
			p.t.Cleanup(func() { other.mustRead(theirs, 9) })
			return theirs.Address, theirs.Keys[0]
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPeer(t)
			own := p.grant(7)
			p.mustRead(own, 7)
			if got, err := p.read(attempt(p, own)); !errors.Is(err, unix.ENODATA) {
				t.Errorf("it read %d, with the error %v", got, err)
			}
			if !p.reader.Down() {
				t.Error("the link is still up")
			}
		})
	}
}

func TestListenerTakesOneConnectionWithItsToken(t *testing.T) {
	device := openDevice(t)
	granter, addr, err := device.Listen(ownIP, kmod.Token{1})
	must(t, err)
	defer granter.Close()
	for _, try := range []struct {
		token kmod.Token
		want  error
	}{{kmod.Token{2}, unix.ECONNREFUSED}, {kmod.Token{1}, nil}, {kmod.Token{1}, unix.ECONNREFUSED}} {
		if _, err := dial(t, device, addr, try.token); !errors.Is(err, try.want) {
			t.Errorf("token %d: %v, want %v", try.token[0], err, try.want)
		}
	}
	must(t, granter.Await(time.Second))
}
