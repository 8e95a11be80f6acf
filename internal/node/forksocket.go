package node

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/opencontainers/runc/libcontainer"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/procfs"
)

// socketsDir, in the node's directory, has a directory for each fork socket.
const socketsDir = "sockets"

// offer makes a fork socket for a container that the caller is about to create.
// It lasts until that container exits.
func (n *node) offer(_ context.Context, session *control.Session, r control.OfferRequest) (control.OfferReply, error) {
	as, err := parseName(r.Name, r.Scope)
	if err != nil {
		return control.OfferReply{}, err
	}
	f, err := n.newForkSocket(control.PrepareRequest{Container: r.Container, Name: as.Name, Scope: as.Scope, Own: true})
	if err != nil {
		return control.OfferReply{}, err
	}
	session.Linger()
	session.OnClose(n.runForkSocket(f))
	return control.OfferReply{Dir: f.Dir}, nil
}

func (n *node) newForkSocket(r control.PrepareRequest) (*forkSocket, error) {
	dir := filepath.Join(n.config.Dir, socketsDir, rand.Text())
	l, err := listenIn(dir)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("make a fork socket: %w", err), os.RemoveAll(dir))
	}
	f := &forkSocket{listener: l, savedForkSocket: savedForkSocket{Dir: dir, Request: r}}
	if err := n.saveForkSocket(f); err != nil {
		return nil, errors.Join(err, l.Close(), os.RemoveAll(dir))
	}
	return f, nil
}

// forkSocket is one container's.
type forkSocket struct {
	savedForkSocket
	listener *net.UnixListener
	record   *ledger.Record
}

// savedForkSocket begins its record.
type savedForkSocket struct {
	Dir     string
	Request control.PrepareRequest
	Socket  ledger.FD
}

func (n *node) saveForkSocket(f *forkSocket) (err error) {
	f.Socket = ledger.Of(f.listener)
	if f.record, err = ledger.New("fork-socket", f.savedForkSocket); err == nil {
		n.offered.Store(f.Dir, true)
	}
	return err
}

// runForkSocket serves f. Once created is called, that is until its container exits.
func (n *node) runForkSocket(f *forkSocket) (created func()) {
	ctx, cancel := context.WithCancel(n.ctx)
	n.background.Go(func() {
		n.serveForkSocket(ctx, f)
		f.record.Close()
		f.listener.Close()
		_ = os.RemoveAll(f.Dir) // Else the next daemon does.
		n.offered.Delete(f.Dir)
	})
	return func() {
		n.background.Go(func() {
			defer cancel()
			awaitContainer(ctx, f.Request.Container)
		})
	}
}

func (n *node) inheritForkSockets(estate *ledger.Estate) (starts []func(), _ error) {
	for _, left := range estate.All("fork-socket") {
		f := new(forkSocket)
		_, err := ledger.Read[struct{}](left, &f.savedForkSocket)
		if err != nil {
			return nil, err
		}
		if _, twice := n.offered.Load(f.Dir); twice {
			continue
		}
		if f.listener, err = inheritListener(estate, f.Socket); err == nil {
			err = n.saveForkSocket(f)
		}
		if err != nil {
			return nil, err
		}
		starts = append(starts, func() {
			created := n.runForkSocket(f)
			time.AfterFunc(quietTimeout, func() { // Its container may still be in the making.
				if n.ctx.Err() == nil {
					created()
				}
			})
		})
	}
	return starts, nil
}

func (n *node) hasForkSockets() bool {
	for range n.offered.Range {
		return true
	}
	return false
}

// sweepForkSockets removes those of the last daemon that this one has not taken over.
func (n *node) sweepForkSockets() {
	top := filepath.Join(n.config.Dir, socketsDir)
	entries, _ := os.ReadDir(top) // There may be none.
	for _, entry := range entries {
		dir := filepath.Join(top, entry.Name())
		if _, ours := n.offered.Load(dir); !ours {
			_ = os.RemoveAll(dir)
		}
	}
}

// listenIn makes a socket for any user of the container that dir is mounted in.
func listenIn(dir string) (*net.UnixListener, error) {
	if err := errors.Join(os.MkdirAll(dir, 0o700), os.Chmod(dir, 0o755)); err != nil {
		return nil, err
	}
	return control.ListenAt(dir, control.ForkSocketFile, 0o666)
}

// awaitContainer returns once the container has no init, or ctx ends.
func awaitContainer(ctx context.Context, container control.Container) {
	c, err := libcontainer.Load(container.Root, container.ID)
	if err != nil {
		return
	}
	state, err := c.State()
	if err != nil {
		return
	}
	fd, err := unix.PidfdOpen(state.InitProcessPid, unix.PIDFD_NONBLOCK)
	if err != nil {
		return
	}
	pidfd := os.NewFile(uintptr(fd), "pidfd")
	defer pidfd.Close()
	defer context.AfterFunc(ctx, func() { pidfd.Close() })()
	if stat, err := procfs.Process(state.InitProcessPid).Stat(); err == nil && stat.StartTime() == state.InitProcessStartTime {
		_ = pollExit(pidfd)
	}
}
