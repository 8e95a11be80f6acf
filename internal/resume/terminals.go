package resume

import (
	"fmt"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/stub"
)

// terminals is what a child has of them before it is given its parent's.
type terminals struct {
	// console is set if the parent had one, and the child has too.
	console bool
	// taken holds the numbers in /dev/pts.
	taken map[int]bool
}

// look also gives the child's console the modes that the program had chosen.
func (t *terminals) look(r Request, root int) error {
	d := r.Descriptor
	if d.Console != nil {
		// Only the bundle's terminal controls the stub. Any other is its caller's.
		stat, err := procfs.Process(r.Stub.Pid).Stat()
		if t.console = err == nil && stat.Terminal() != 0; t.console {
			err = setModes(r.Stub, d.Console.Settings)
		}
		if err != nil {
			return fmt.Errorf("set the modes of the child's terminal: %w", err)
		}
	}
	if len(d.Terminals) == 0 {
		return nil
	}
	dir, _, err := procfs.Lookup(root, "/dev/pts", 0)
	if err != nil {
		return fmt.Errorf("the child's root lacks /dev/pts, where the parent had a terminal (%w); give its bundle a devpts mount", err)
	}
	defer unix.Close(dir)
	entries, err := os.ReadDir(procfs.Self.FD(dir))
	t.taken = make(map[int]bool)
	for _, entry := range entries {
		if number, err := strconv.Atoi(entry.Name()); err == nil {
			t.taken[number] = true
		}
	}
	for _, terminal := range d.Terminals {
		if t.taken[terminal.Number] {
			return fmt.Errorf("the program's terminal /dev/pts/%d is taken in the child; start it without a terminal, as the parent was", terminal.Number)
		}
	}
	return err
}

func setModes(first *stub.Process, want unix.Termios) error {
	fd, err := first.Dup(0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	own, err := unix.IoctlGetTermios(fd, unix.TCGETS2)
	if err != nil {
		return err
	}
	// How lines end depends on what is at the other end.
	want.Oflag, want.Line = want.Oflag&^unix.ONLCR|own.Oflag&unix.ONLCR, own.Line
	return unix.IoctlSetTermios(fd, unix.TCSETS2, &want)
}

// planTerminals makes the heirlooms that are pseudoterminals. Each new one has
// the lowest free number, so those in between are held meanwhile.
func (t *table) planTerminals(taken map[int]bool) {
	p, all := t.p, t.d.Terminals
	masters, highest := t.filesOf(descriptor.Master, len(all)), -1
	for i := range all {
		highest = max(highest, all[i].Number)
		t.assign(masters[i][0], t.spare[0]) // Keep those in between off this descriptor.
	}
	var between []stub.Var
	for number := 0; number <= highest; number++ {
		if taken[number] {
			continue
		}
		fresh := open(p, "/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY, 0).Result()
		if i := slices.IndexFunc(all, func(t descriptor.Terminal) bool { return t.Number == number }); i >= 0 {
			t.finish(masters[i][0], t.hold(fresh, 0))
		} else {
			between = append(between, fresh)
		}
	}
	for _, fd := range between {
		closeFD(p, fd)
	}
	for i, slaves := range t.filesOf(descriptor.Slave, len(all)) {
		t.planTerminal(&all[i], t.numbers[masters[i][0]][0].Number, slaves)
	}
}

func (t *table) planTerminal(terminal *descriptor.Terminal, master int, slaves []int) {
	p, name := t.p, "/dev/pts/"+strconv.Itoa(terminal.Number)
	set := func(request int, arg any) *stub.Step {
		return p.Call("set up "+name, unix.SYS_IOCTL, master, request, arg)
	}
	set(unix.TIOCSPTLCK, p.Words(0))
	set(unix.TCSETS2, encode(terminal.Settings))
	set(unix.TIOCSWINSZ, encode(terminal.Size))
	for _, file := range slaves {
		t.finish(file, t.hold(set(unix.TIOCGPTPEER, t.d.Files[file].Flags&unix.O_ACCMODE|unix.O_NOCTTY).Result(), 0))
	}
	if terminal.HungUp {
		closeFD(p, set(unix.TIOCGPTPEER, unix.O_RDWR|unix.O_NOCTTY).Result())
	}
	if terminal.Locked {
		set(unix.TIOCSPTLCK, p.Words(1))
	}
	if terminal.Packet {
		set(unix.TIOCPKT, p.Words(1))
	}
	p.Call("set the mode of "+name, unix.SYS_CHMOD, name, terminal.Mode&0o777)
	p.Call("set the owner of "+name, unix.SYS_LCHOWN, name, terminal.UID, terminal.GID).Tolerate(unix.EPERM, unix.EINVAL)
}

// control is a session's terminal, and a descriptor that its stubs have of that.
type control struct {
	fd, foreground int
}

// controls returns them by session.
func controls(d *descriptor.Descriptor, found *findings, shared *heirlooms) map[int]control {
	all := make(map[int]control)
	if found.terminals.console {
		all[d.Console.Session] = control{0, d.Console.Foreground}
	}
	for i := range d.Files {
		if f := &d.Files[i]; f.Kind == descriptor.Master {
			all[d.Terminals[f.Index].Session] = control{shared.files[i], d.Terminals[f.Index].Foreground}
		}
	}
	return all
}

// planControl comes before a session's leader forks: others can only inherit a
// controlling terminal. It takes the console from init, as dumb-init's child does.
func (c control) planControl(p *stub.Program) {
	const steal = 1
	p.Call("take a controlling terminal", unix.SYS_IOCTL, c.fd, unix.TIOCSCTTY, steal)
}
