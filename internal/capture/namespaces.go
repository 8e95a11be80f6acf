package capture

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const ownNamespaceCure = "have its bundle make that namespace instead"

// checkInitsNamespaces refuses those that init can be seen to have made. A child
// would have its bundle's in their place.
func checkInitsNamespaces(init *process) error {
	for _, kind := range []string{"pid", "time"} {
		if init.namespace(kind+"_for_children") != init.namespace(kind) {
			return init.refuse("has a "+kind+"_for_children namespace of its own", ownNamespaceCure)
		}
	}
	if init.namespace("user") == "" {
		return nil
	}
	given, err := pidNamespaceOwner(init)
	if err != nil {
		return err
	}
	now, err := os.Stat(init.dir.Path("ns/user"))
	if err == nil && !os.SameFile(given, now) {
		return init.refuse("has a user namespace of its own", ownNamespaceCure)
	}
	return err
}

// pidNamespaceOwner returns the user namespace that the container began in.
func pidNamespaceOwner(init *process) (fs.FileInfo, error) {
	pids, err := os.Open(init.dir.Path("ns/pid"))
	if err != nil {
		return nil, err
	}
	defer pids.Close()
	fd, err := unix.IoctlRetInt(int(pids.Fd()), unix.NS_GET_USERNS)
	if err != nil {
		return nil, os.NewSyscallError("NS_GET_USERNS", err)
	}
	owner := os.NewFile(uintptr(fd), "user namespace")
	info, err := owner.Stat()
	return info, errors.Join(err, owner.Close())
}

// checkThreadsNamespaces refuses a thread that has left one of its process's.
func checkThreadsNamespaces(p *process, parent *Parent) error {
	if caps := parent.Creds.Caps; (caps.Bounding|caps.Permitted)&(1<<unix.CAP_SYS_ADMIN) == 0 {
		return nil
	}
	for _, t := range p.threads[1:] {
		for _, kind := range []string{"net", "ipc", "uts", "cgroup", "pid_for_children", "time_for_children"} {
			if own, _ := t.dir.Link("ns/" + kind); own != p.namespace(kind) {
				return p.refuse("has a thread with a "+kind+" namespace of its own", "end that thread before the prepare")
			}
		}
	}
	return nil
}

// namespace returns "" for a kind that the kernel lacks.
func (p *process) namespace(kind string) string {
	if _, ok := p.namespaces[kind]; !ok {
		p.namespaces[kind], _ = p.dir.Link("ns/" + kind)
	}
	return p.namespaces[kind]
}
