package capture

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

const slaveMajor = 136

func isDevice(st *unix.Stat_t, major, minor uint32) bool {
	return st.Mode&unix.S_IFMT == unix.S_IFCHR && st.Rdev == unix.Mkdev(major, minor)
}

func isMaster(st *unix.Stat_t) bool { return isDevice(st, 5, 2) }
func isDevTTY(st *unix.Stat_t) bool { return isDevice(st, 5, 0) }

func isSlave(st *unix.Stat_t) bool {
	return st.Mode&unix.S_IFMT == unix.S_IFCHR && unix.Major(st.Rdev) == slaveMajor
}

// terminalTable gathers the pseudoterminals of a tree.
type terminalTable struct {
	// console is the device of the container's own, or 0.
	console uint64
	// orphans holds a refusal for each terminal whose master has not been met.
	orphans  map[int]error
	mastered map[int]bool
}

// terminal returns the index of the one with a given number.
func (t *fileTable) terminal(number int) int {
	i := slices.IndexFunc(t.out.Terminals, func(t descriptor.Terminal) bool { return t.Number == number })
	if i < 0 {
		i, t.out.Terminals = len(t.out.Terminals), append(t.out.Terminals, descriptor.Terminal{Number: number})
	}
	return i
}

// describeTerminalEnd is for a master or a slave.
func (t *fileTable) describeTerminalEnd(f *openFile) (descriptor.File, error) {
	fd, err := t.borrowFile(f)
	if err != nil {
		return descriptor.File{}, err
	}
	defer unix.Close(fd)
	ready := readiness(fd) // It also waits for what is on its way.
	unread, err := unix.IoctlGetInt(fd, unix.TIOCINQ)
	if err != nil {
		return descriptor.File{}, t.refuseFile(f, "the terminal "+f.link+", which has hung up,")
	}

	out := descriptor.File{Kind: descriptor.Slave, Flags: f.flags}
	if isMaster(&f.stat) {
		out.Kind, out.Index = descriptor.Master, t.terminal(int(f.info.Number("tty-index", 10)))
		t.terminals.mastered[out.Index] = true
		t.out.Terminals[out.Index].HungUp = ready&unix.POLLHUP != 0
		err = t.readTerminal(fd, &t.out.Terminals[out.Index])
	} else {
		out.Index = t.terminal(int(unix.Minor(f.stat.Rdev)))
		t.terminals.orphans[out.Index] = t.refuseFile(f, "the terminal "+f.link+", whose master is not forked,")
	}
	switch number := t.out.Terminals[out.Index].Number; {
	case unread > 0:
		return out, t.refuse(fmt.Sprintf("has unread data on fd %d, from the terminal /dev/pts/%d", f.fd, number), "let it read that first")
	case number > descriptor.MaxTerminal, t.terminals.console == unix.Mkdev(slaveMajor, uint32(number)):
		return out, t.refuseFile(f, fmt.Sprintf("the terminal /dev/pts/%d, whose number is too high or which is init's stdio,", number))
	}
	return out, errors.Join(err, f.info.Err())
}

func (t *fileTable) readTerminal(master int, out *descriptor.Terminal) error {
	var locked, packet int32
	found, slave, lookupErr := t.dir.Lookup("/dev/pts/"+strconv.Itoa(out.Number), unix.RESOLVE_NO_SYMLINKS)
	defer unix.Close(found)
	ids, err := readIDMaps(t.dir)
	err = errors.Join(err, lookupErr,
		ioctl(master, unix.TCGETS2, &out.Settings), ioctl(master, unix.TIOCGWINSZ, &out.Size),
		ioctl(master, unix.TIOCGPTLCK, &locked), ioctl(master, unix.TIOCGPKT, &packet))
	if err != nil {
		return fmt.Errorf("read the terminal /dev/pts/%d: %w", out.Number, err)
	}
	out.Locked, out.Packet, out.Mode = locked != 0, packet != 0, slave.Mode&0o777
	out.UID, out.GID = ids.ownerOf(&slave)
	return nil
}

func ioctl[T any](fd int, request uintptr, arg *T) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(arg))); errno != 0 {
		return errno
	}
	return nil
}

// noteConsole reads the container's own terminal, at the first descriptor of it.
func (t *fileTable) noteConsole(f *openFile) error {
	if t.terminals.console != 0 || !isSlave(&f.stat) {
		return nil
	}
	fd, err := t.borrowFile(f)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	t.terminals.console = f.stat.Rdev
	// It may have hung up, or be the terminal of whoever started the container.
	if console := new(descriptor.Console); t.inContainer(f) && ioctl(fd, unix.TCGETS2, &console.Settings) == nil {
		t.out.Console = console
	}
	return nil
}

// checkDevTTY refuses a /dev/tty that would lead elsewhere if it were opened now.
func (t *fileTable) checkDevTTY(f *openFile) error {
	fd, err := t.borrowFile(f)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	stat, err := t.dir.Stat()
	var device uint32
	if err == nil && (ioctl(fd, unix.TIOCGDEV, &device) != nil || uint64(device) != stat.Terminal()) {
		return t.refuseFile(f, "a /dev/tty that is no longer its controlling terminal")
	}
	return err
}

// linkTerminals finds the session that each controls.
func (t *fileTable) linkTerminals() error {
	var errs []error
	jobs := make(map[uint64]*descriptor.Jobs)
	for i := range t.out.Terminals {
		terminal := &t.out.Terminals[i]
		jobs[unix.Mkdev(slaveMajor, uint32(terminal.Number))] = &terminal.Jobs
		if !t.terminals.mastered[i] {
			errs = append(errs, t.terminals.orphans[i])
		}
	}
	if t.out.Console != nil {
		jobs[t.terminals.console] = &t.out.Console.Jobs
	}
	for _, p := range t.job.tree.processes {
		if len(jobs) == 0 || p.out.Session != p.id {
			continue
		}
		stat, err := p.dir.Stat()
		if err != nil {
			return err
		}
		if out := jobs[stat.Terminal()]; out != nil {
			out.Session, out.Foreground = p.id, t.job.tree.groupID(stat.Foreground())
		}
	}
	return errors.Join(errs...)
}
