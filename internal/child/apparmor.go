package child

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/stub"
)

// checkKillable refuses an AppArmor profile that keeps our signals from the
// stub: such a child would run on when its memory is lost.
func (r *Request) checkKillable(s *stub.Process) error {
	if r.Process.AppArmorProfile == "" {
		return nil
	}
	if err := unix.PidfdSendSignal(int(s.Pidfd.Fd()), 0, nil, 0); errors.Is(err, fs.ErrPermission) {
		s.Control.Close() // Nothing else ends the stub.
		return fmt.Errorf("the node could not kill this child: %w", err)
	}
	return nil
}

// blameProfile adds the cure to an error that an AppArmor profile may have
// caused. A stub that is denied its control socket can only exit.
func (r *Request) blameProfile(err error) error {
	if r.Process.AppArmorProfile == "" || !errors.Is(err, fs.ErrPermission) && !errors.Is(err, stub.ErrDied) {
		return err
	}
	return fmt.Errorf("%w; if the kernel's log blames the AppArmor profile %s, allow it the parent's files and sockets, and "+
		"`capability setgid setuid setpcap sys_admin, network unix stream, signal (receive) peer=unconfined,`", err, r.Process.AppArmorProfile)
}
