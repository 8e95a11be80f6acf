// arm64 has no dup2.

//go:build amd64

package stub

import (
	"context"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

// Fork makes the stub fork another, with the given id in their pid namespace.
// That has the same descriptors, but for a control socket of its own.
func (s *Process) Fork(ctx context.Context, id, exitSignal int) (_ *Process, retErr error) {
	control, theirs, err := Socketpair()
	if err != nil {
		return nil, err
	}
	forked := &Process{Base: s.Base, Control: control}
	defer func() {
		if retErr != nil {
			forked.Close()
		}
	}()

	// struct clone_args, up to set_tid and set_tid_size.
	const size = 80
	p := s.Program()
	socket, pidfd := p.Pass(theirs), p.Words(0)
	args := p.Words(unix.CLONE_PIDFD, pidfd, 0, 0, uint64(exitSignal), 0, 0, 0, p.Words(uint64(id)), 1)
	p.Call("start process "+strconv.Itoa(id)+" (is the bundle's pids limit too low?)", doThread, args, size).Then(func() {
		p.Call("take a control socket", unix.SYS_DUP3, socket, p.Control(), 0)
		p.Call("close a descriptor", unix.SYS_CLOSE, socket)
		p.Call("report", doEnd)
	})
	p.Call("move a pidfd", unix.SYS_DUP3, Var(pidfd), socket, 0)
	p.Call("close a descriptor", unix.SYS_CLOSE, Var(pidfd))
	p.Call("find the pidfd", unix.SYS_DUP2, socket, socket)
	number, err := s.Run(ctx, p)
	theirs.Close()
	if err != nil {
		return nil, err
	}

	fd, err := s.Dup(int(number))
	if err != nil {
		return nil, err
	}
	forked.Pidfd, forked.paused = os.NewFile(uintptr(fd), "pidfd"), p
	if _, err := forked.result(ctx, nil, nil); err != nil {
		return nil, err
	}
	info := procfs.Self.Record("fdinfo/" + strconv.Itoa(fd))
	if forked.Pid = int(info.Number("Pid", 10)); info.Err() != nil {
		return nil, fmt.Errorf("%w: %w", ErrDied, info.Err())
	}

	p = s.Program()
	p.Call("close a descriptor", unix.SYS_CLOSE, number)
	_, err = s.Run(ctx, p)
	return forked, err
}

// Lead makes other a follower of s, to be released and closed with it.
func (s *Process) Lead(other *Process) { s.followers = append(s.followers, other) }
