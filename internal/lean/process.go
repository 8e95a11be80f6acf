package lean

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/stub"
)

const (
	defaultUmask = 0o022

	// keyringPerm is what a new session keyring has, and the right of its user
	// to search it, without which an exec couldn't join it by name.
	keyringPerm = 0x3f130000 | 0x00080000

	maxCPUs = 8192
)

func (b *builder) setOOMScore() error {
	if b.Config.OomScoreAdj == nil {
		return nil
	}
	return b.writeProc(strconv.Itoa(b.stub.Pid)+"/oom_score_adj", strconv.Itoa(*b.Config.OomScoreAdj))
}

// resetAffinity lets a stub use all of its cpuset, however runm is pinned.
func resetAffinity(p *stub.Program) {
	all := bytes.Repeat([]byte{0xff}, maxCPUs/8)
	p.Call("reset the CPU affinity", unix.SYS_SCHED_SETAFFINITY, 0, len(all), all).Tolerate(unix.EINVAL, unix.EPERM)
}

func (b *builder) joinKeyring(p *stub.Program) {
	if b.Config.NoNewKeyring {
		return
	}
	p.Call("unable to join session keyring", unix.SYS_KEYCTL, unix.KEYCTL_JOIN_SESSION_KEYRING, "_ses."+b.State.ID).
		Tolerate(unix.ENOSYS).Then(func() {
		p.Call("unable to mod keyring permissions", unix.SYS_KEYCTL, unix.KEYCTL_SETPERM, unix.KEY_SPEC_SESSION_KEYRING, keyringPerm)
	})
}

// setUpProcess gives the stub its stdio and umask, and sends out its terminal and
// pidfd to those who asked.
func (b *builder) setUpProcess() error {
	p := b.stub.Program()
	umask := uint32(defaultUmask)
	if b.Config.Umask != nil {
		umask = *b.Config.Umask
	}
	p.Call("set the umask", unix.SYS_UMASK, umask)

	setUp := b.plainStdio
	if b.Process.ConsoleSocket != nil {
		setUp = b.terminalStdio
	}
	passed, err := setUp(p)
	if err != nil {
		return err
	}
	if passed != nil {
		defer passed.Close()
	}
	if err := b.run(p); err != nil {
		return err
	}
	if b.Process.PidfdSocket != nil {
		return sendFile(b.Process.PidfdSocket, "standard", b.stub.Pidfd)
	}
	return nil
}

// plainStdio swaps the machine's /dev/null for the container's, so that the
// child can't change the machine's. It returns the file that p passes, if any.
func (b *builder) plainStdio(p *stub.Program) (*os.File, error) {
	var nulls []int
	for fd, f := range b.Stdio {
		if IsNull(f) {
			nulls = append(nulls, fd)
		} else if !ownedBy(f, b.Process.UID) {
			GiveStdio(p, fd, b.Process.UID)
		}
	}
	if len(nulls) == 0 || !b.ownsDev() {
		return nil, nil
	}
	null, err := b.openNull(unix.O_RDWR)
	if err != nil {
		return nil, fmt.Errorf("error reopening /dev/null inside container: %w", err)
	}
	install(p, null, nulls...)
	return null, nil
}

// install adds the steps that open f at each of fds.
func install(p *stub.Program, f *os.File, fds ...int) {
	passed := p.Pass(f)
	for _, fd := range fds {
		p.Call("set up stdio", unix.SYS_DUP3, passed, fd, 0)
	}
	p.Call("set up stdio", unix.SYS_CLOSE, passed)
}

// IsNull reports whether f, as stdio, is /dev/null.
func IsNull(f *os.File) bool { return f == nil || isDevice(int(f.Fd()), unix.S_IFCHR, nullDevice) }

func ownedBy(f *os.File, uid int) bool {
	var st unix.Stat_t
	return unix.Fstat(int(f.Fd()), &st) == nil && int(st.Uid) == uid
}

// GiveStdio adds the step that makes uid the owner of a descriptor's file, if it
// can, so that the container can open it again as /dev/stdout and the like.
func GiveStdio(p *stub.Program, fd, uid int) {
	p.Call("give stdio to user "+strconv.Itoa(uid), unix.SYS_FCHOWN, fd, uid, -1).Tolerate(unix.EPERM, unix.EROFS)
}

// Chown does as GiveStdio's step would, from outside.
func Chown(f *os.File, uid int) error {
	if ownedBy(f, uid) {
		return nil
	}
	if err := unix.Fchown(int(f.Fd()), uid, -1); err != nil && !errors.Is(err, unix.EPERM) && !errors.Is(err, unix.EROFS) {
		return fmt.Errorf("give stdio to user %d: %w", uid, err)
	}
	return nil
}

func sendFile(socket *os.File, name string, f *os.File) error {
	if err := unix.Sendmsg(int(socket.Fd()), []byte(name), unix.UnixRights(int(f.Fd())), nil, unix.MSG_NOSIGNAL); err != nil {
		return fmt.Errorf("send %s to %s: %w", f.Name(), socket.Name(), err)
	}
	return nil
}

func (b *builder) setRlimits() error {
	for _, limit := range b.Process.Rlimits {
		if err := unix.Prlimit(b.stub.Pid, limit.Type, &unix.Rlimit{Cur: limit.Soft, Max: limit.Hard}, nil); err != nil {
			return fmt.Errorf("error setting rlimit type %d: %w", limit.Type, err)
		}
	}
	return nil
}
