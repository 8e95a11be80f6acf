package child

import (
	"errors"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/confine"
)

// CheckBundle refuses what a cold start can have and no child can. inherits
// says whether the process is to get more descriptors than its stdio.
func CheckBundle(spec *specs.Spec, inherits bool) error {
	notifies := func(call specs.LinuxSyscall) bool { return call.Action == specs.ActNotify }
	switch linux := spec.Linux; {
	case linux == nil || !slices.Contains(linux.Namespaces, specs.LinuxNamespace{Type: specs.PIDNamespace}):
		return errors.New(`a child's init is PID 1, so its bundle needs a "pid" namespace with no path`)
	case inherits:
		return errors.New("a child has its seed's descriptors, and can take no others; leave out --preserve-fds and LISTEN_FDS, or start the container cold")
	case linux.Seccomp != nil && slices.ContainsFunc(linux.Seccomp.Syscalls, notifies):
		return confine.ErrNotify
	}
	return nil
}
