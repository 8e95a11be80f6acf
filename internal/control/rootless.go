package control

import (
	"errors"
	"os"

	"github.com/moby/sys/userns"
)

// RequireRoot says why this process can't use or run a node, if it can't. The
// userfaultfd that serves a child takes capabilities in the first user namespace.
func RequireRoot() error {
	const cure = "rootless containers can only start cold, so run runm, or its engine, as the machine's root"
	switch {
	case os.Geteuid() != 0:
		return errors.New("forks need root: " + cure)
	case userns.RunningInUserNS():
		return errors.New("forks need root, and not that of a user namespace: " + cure)
	}
	return nil
}
