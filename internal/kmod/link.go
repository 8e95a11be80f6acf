package kmod

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// Link is an RDMA connection to one peer. The end that listens makes grants, and
// the other is a Source.
type Link struct{ object }

// Token is what a listener takes its one connection for.
type Token = [16]byte

type endpoints struct {
	local, remote [16]byte
	token         Token
	port          uint16
	_             [3]uint16
}

// Listen returns a link that waits for its peer, and where it does.
func (d *Device) Listen(local netip.Addr, token Token) (*Link, netip.AddrPort, error) {
	ends := endpoints{local: local.As16(), token: token}
	fd, err := pass(d.object, iocListen, &ends)
	o, err := newObject("link", fd, err)
	if err != nil {
		return nil, netip.AddrPort{}, err
	}
	return &Link{o}, netip.AddrPortFrom(local, ends.port), nil
}

// Connect returns a link that has begun to connect.
func (d *Device) Connect(local netip.Addr, remote netip.AddrPort, token Token) (*Link, error) {
	fd, err := pass(d.object, iocConnect, &endpoints{local: local.As16(), remote: remote.Addr().As16(), token: token, port: remote.Port()})
	o, err := newObject("link", fd, err)
	if err != nil {
		return nil, err
	}
	return &Link{o}, nil
}

// Await returns nil if the link is up within the given time, EINPROGRESS if it may
// yet be, and otherwise why it is down for good.
func (l *Link) Await(limit time.Duration) error {
	_, err := l.call(iocAwait, uintptr(limit.Milliseconds()))
	return err
}

// Down reports whether the link has failed.
func (l *Link) Down() bool {
	err := l.Await(0)
	return err != nil && !errors.Is(err, unix.EINPROGRESS)
}

// Grant lets a link's peer read some pages, until it is closed. They lie back to
// back at Address, and each key opens KeySize bytes of that.
type Grant struct {
	object
	Address, KeySize uint64
	Keys             []uint32
}

type grant struct {
	store       uint64
	spans, keys array
	address     uint64
}

// Grant opens pages that a store has, or has a route to a shadow for.
func (l *Link) Grant(store *Store, pages span.Set) (*Grant, error) {
	keyPages, err := l.call(iocAwait, 0)
	if err != nil {
		return nil, fmt.Errorf("the RDMA link is not up: %w", err)
	}
	g := &Grant{KeySize: uint64(keyPages) * span.PageSize}
	g.Keys = make([]uint32, (pages.Len()+g.KeySize-1)/g.KeySize)
	err = store.withFD(func(storeFD uintptr) (err error) {
		request := grant{store: uint64(storeFD), spans: arrayOf(pages), keys: arrayOf(g.Keys)}
		fd, err := pass(l.object, iocGrant, &request)
		g.Address = request.address
		g.object, err = newObject("grant", fd, err)
		return err
	})
	if err != nil {
		return nil, err
	}
	return g, nil
}
