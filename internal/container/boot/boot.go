// Package boot makes a program usable as libcontainer's init. To start a
// process in a container, libcontainer executes the calling program again with
// the argument "init", so every program that does so imports this package for
// its side effect. It imports libcontainer and no other part of runm.
package boot

import (
	"os"

	"github.com/opencontainers/runc/libcontainer"
	// Enters the namespaces from a C constructor, before Go starts threads.
	_ "github.com/opencontainers/runc/libcontainer/nsenter"
)

// Dispatching here and not in main keeps init on the process's first thread,
// and spares it the setup of packages that it has no use for.
func init() {
	if len(os.Args) > 1 && os.Args[1] == "init" {
		libcontainer.Init()
	}
}
