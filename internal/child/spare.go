package child

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/lean"
	"github.com/runm-project/runm/internal/stub"
)

// Spare is a child that is complete before anybody has asked for it. It has no state
// and no stdio, so it is no container yet. It ends in Claim and Publish, or in Discard.
type Spare struct {
	request Request
	scratch string // in place of a state directory
	built   *built
	resumed Resumed
	null    *os.File // the container's own
}

// CanBeSpare reports whether nothing outside would notice that the container is built.
func (r *Request) CanBeSpare() bool {
	config := r.Config
	return !r.hasHooks() && config.Namespaces.IsPrivate(configs.NEWNET) && config.Namespaces.IsPrivate(configs.NEWIPC) &&
		!config.Cgroups.Systemd && r.isLean()
}

// NewSpare is Create for a request that CanBeSpare, and has no stdio. Its Root is a
// scratch directory, which RemoveUnfinished clears in the end, also if the owner has died.
func NewSpare(ctx context.Context, r Request) (*Spare, error) {
	s := new(Spare)
	resume := r.Resume
	r.Resume = func(process *stub.Process) (Resumed, error) {
		null, err := process.Dup(0)
		if err != nil {
			return Resumed{}, err
		}
		s.null = os.NewFile(uintptr(null), os.DevNull)
		return resume(process)
	}
	err := r.create(ctx, func(dir string, b *built, resumed Resumed) error {
		s.scratch, s.built, s.resumed = dir, b, resumed
		return noteCgroup(dir, b.state.CgroupPaths)
	})
	if err != nil {
		s.null.Close()
		return nil, err
	}
	s.request, s.built.pooled = r, append(s.built.pooled, "process")
	return s, nil
}

// Claim takes the spare's id under a state root, and gives stdio to its user as Create
// does. It returns the files to release the stub with, which the caller closes.
func (s *Spare) Claim(root string, stdio [3]*os.File) (dir string, given []*os.File, retErr error) {
	defer func() {
		if retErr != nil {
			for _, f := range given {
				f.Close()
			}
		}
	}()
	for fd, f := range stdio {
		if lean.IsNull(f) {
			stdio[fd], f = nil, s.null
		} else if err := lean.Chown(f, s.request.Process.UID); err != nil {
			return "", given, err
		}
		dup, err := unix.FcntlInt(f.Fd(), unix.F_DUPFD_CLOEXEC, 1) // To the ledger, 0 is none.
		if err != nil {
			return "", given, os.NewSyscallError("dup", err)
		}
		given = append(given, os.NewFile(uintptr(dup), "stdio"))
	}
	var err error
	if s.built.state.ExternalDescriptors, err = describeStdio(stdio); err == nil {
		dir, err = makeStateDir(root, s.request.ID)
	}
	return dir, given, err
}

// Publish makes a claimed spare a container, whose state says that it runs.
func (s *Spare) Publish(dir string) error {
	if err := s.request.save(dir, s.built, s.resumed); err != nil {
		return fmt.Errorf("unable to store init state: %w", err)
	}
	return os.Remove(filepath.Join(s.scratch, unfinishedFile)) // The cgroup is the container's now.
}

// Close frees what a published spare no longer needs. The caller is its parent.
func (s *Spare) Close() {
	s.null.Close()
	s.built.stub.Close()
}

// Discard ends a spare, and leaves nothing but its directories.
func (s *Spare) Discard() error {
	s.built.stub.Discard()
	defer s.Close()
	return s.built.remove()
}
