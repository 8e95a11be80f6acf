package control

import (
	"errors"
	"runtime"
)

// RequireArch says why this build can't use or run a node, if it can't. A
// seed's registers and the stub are those of x86-64.
func RequireArch() error {
	if runtime.GOARCH != "amd64" {
		return errors.New("forks need x86-64: on " + runtime.GOARCH + ", runm has only runc's commands, and containers start cold")
	}
	return nil
}
