package integration

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

func withTerminal(s *specs.Spec) { s.Process.Terminal = true }

// startCommand is node.Start for a command that the test has adjusted.
func startCommand(t *testing.T, n *node, cmd *exec.Cmd) *process {
	t.Helper()
	p, err := n.Node.Start(cmd)
	must(t, err)
	t.Cleanup(p.Close)
	return &process{p, t}
}

// readWithFile returns a message, and the file that came with it, if any.
func readWithFile(t *testing.T, conn *net.UnixConn) (string, *os.File) {
	t.Helper()
	must(t, conn.SetDeadline(time.Now().Add(testbed.Patience())))
	data, control := make([]byte, 4096), make([]byte, unix.CmsgSpace(4))
	n, controlLen, _, _, err := conn.ReadMsgUnix(data, control)
	must(t, err)
	if controlLen == 0 {
		return string(data[:n]), nil
	}
	messages, err := unix.ParseSocketControlMessage(control[:controlLen])
	must(t, err)
	fds, err := unix.ParseUnixRights(&messages[0])
	must(t, err)
	must(t, unix.SetNonblock(fds[0], true)) // For deadlines.
	file := os.NewFile(uintptr(fds[0]), "received")
	t.Cleanup(func() { file.Close() })
	return string(data[:n]), file
}

// fileSocket listens as a console socket or a pidfd socket does.
func fileSocket(t *testing.T) (path string, receive func() *os.File) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "s")
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	return path, func() *os.File {
		must(t, listener.SetDeadline(time.Now().Add(testbed.Patience())))
		conn, err := listener.AcceptUnix()
		must(t, err)
		defer conn.Close()
		_, file := readWithFile(t, conn)
		return file
	}
}

// awaitOnTerminal reads from a terminal's master up to a line that ends in want.
func awaitOnTerminal(t *testing.T, master *os.File, want string) {
	t.Helper()
	must(t, master.SetReadDeadline(time.Now().Add(testbed.Patience())))
	var seen []string
	for lines := bufio.NewScanner(master); lines.Scan(); {
		if seen = append(seen, lines.Text()); strings.HasSuffix(lines.Text(), want) {
			return
		}
	}
	t.Fatalf("the terminal showed %q, and never %q", seen, want)
}

// openTerminal stands in for the user's terminal.
func openTerminal(t *testing.T) (master, slave *os.File) {
	t.Helper()
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	must(t, err)
	must(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	must(t, err)
	master = os.NewFile(uintptr(fd), "master")
	slave, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	t.Cleanup(func() { master.Close(); slave.Close() })
	return master, slave
}

func TestLifecycleSendsTerminalAndPidfd(t *testing.T) {
	node := newBareNode(t)
	consoleSocket, receiveTerminal := fileSocket(t)
	pidfdSocket, receivePidfd := fileSocket(t)
	b := newBundle(t, "sh").Edit(withTerminal, func(s *specs.Spec) { s.Process.ConsoleSize = &specs.Box{Height: 10, Width: 110} })

	c := node.Create(b, "--console-socket", consoleSocket, "--pidfd-socket", pidfdSocket)
	master, pidfd := receiveTerminal(), receivePidfd()
	node.Runm("start", c.ID).OK()
	fmt.Fprintln(master, "stty size")
	awaitOnTerminal(t, master, "10 110")

	node.Runm("exec", "--tty", "--detach", "--console-socket", consoleSocket, c.ID, "tty").OK()
	awaitOnTerminal(t, receiveTerminal(), "/dev/pts/1")

	must(t, unix.PidfdSendSignal(int(pidfd.Fd()), unix.SIGKILL, nil, 0))
	node.AwaitStatus(c.ID, specs.StateStopped)
}

func TestLifecycleForegroundTerminal(t *testing.T) {
	node := newBareNode(t)
	for _, args := range [][]string{
		{"run", "--bundle", newBundle(t, "sh").Edit(withTerminal).Dir, newID()},
		{"exec", "--tty", runSh(t, node).ID, "sh"},
	} {
		master, slave := openTerminal(t)
		resize := func(rows, columns uint16) {
			must(t, unix.IoctlSetWinsize(int(slave.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: rows, Col: columns}))
		}
		settings := func() unix.Termios {
			termios, err := unix.IoctlGetTermios(int(slave.Fd()), unix.TCGETS)
			must(t, err)
			return *termios
		}
		resize(30, 90)
		before := settings()

		// The shell puts the terminal in place of the harness's pipes.
		cmd := exec.Command("sh", append([]string{"-c", `exec "$@" <&3 >&3 3>&-`, "sh"}, node.Command(args...).Args...)...)
		cmd.ExtraFiles = []*os.File{slave}
		p := startCommand(t, node, cmd)
		fmt.Fprintln(master, "stty size")
		awaitOnTerminal(t, master, "30 90")
		wantSame(t, "line editing while attached", settings().Lflag&unix.ICANON, 0)

		resize(40, 100)
		must(t, p.Signal(unix.SIGWINCH))
		fmt.Fprintln(master, `until [ "$(stty size)" = "40 100" ]; do :; done; seq 20000; exit 5`)
		awaitOnTerminal(t, master, "20000")
		p.ExpectExit(5)
		wantSame(t, "settings afterwards", settings(), before)
	}
}

func TestLifecyclePassesActivatedAndPreservedDescriptors(t *testing.T) {
	node := newBareNode(t)
	run := node.Command("run", "--preserve-fds", "1", "--bundle", newBundle(t, "sh").Dir, newID())
	cmd := exec.Command("sh", append([]string{"-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$@"`, "sh"}, run.Args...)...)
	for _, text := range []string{"activated", "preserved", "withheld"} {
		r, w, err := os.Pipe()
		must(t, err)
		defer r.Close()
		fmt.Fprintln(w, text)
		must(t, w.Close())
		cmd.ExtraFiles = append(cmd.ExtraFiles, r)
	}
	p := startCommand(t, node, cmd)
	wantSame(t, "activation", p.Ask("echo $LISTEN_PID $LISTEN_FDS"), "1 1")
	wantSame(t, "contents", p.Ask("echo $(cat <&3; cat <&4; cat <&5)"), "activated preserved")
	p.CloseStdin()
	p.ExpectExit(0)
}

func TestLifecycleRelaysReadiness(t *testing.T) {
	node := newBareNode(t)
	path := filepath.Join(t.TempDir(), "notify")
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path})
	must(t, err)
	defer systemd.Close()
	start := func(args ...string) *process {
		cmd := node.Command(args...)
		cmd.Env = append(os.Environ(), "NOTIFY_SOCKET="+path)
		return startCommand(t, node, cmd)
	}
	// announce writes to the container's socket as its init would.
	announce := func(sh *process, id string, mainPid func() int) {
		inside := sh.Ask("echo $NOTIFY_SOCKET")
		conn, err := net.Dial("unixgram", fmt.Sprintf("/proc/%d/root%s", node.State(id).Pid, inside))
		must(t, err)
		defer conn.Close()
		fmt.Fprint(conn, "MAINPID=1\nREADY=1\n")
		for _, want := range []string{"READY=1\n", "MAINPID=" + strconv.Itoa(mainPid()) + "\n", "BARRIER=1"} {
			got, barrier := readWithFile(t, systemd)
			wantSame(t, "notification", got, want)
			if barrier != nil {
				must(t, barrier.Close())
			}
		}
	}
	nothingLeft := snapshot(t, node)

	id := newID()
	created := start("create", "--bundle", newBundle(t, "sh").Dir, id)
	created.ExpectExit(0)
	starter := start("start", id)
	announce(created, id, func() int { return node.State(id).Pid })
	starter.ExpectExit(0)
	node.Runm("delete", "--force", id).OK()

	foreground := start("run", "--bundle", newBundle(t, "sh").Dir, id)
	announce(foreground, id, foreground.Pid)
	foreground.CloseStdin()
	foreground.ExpectExit(0)

	// A container that exits without a word must not hang its starter.
	start("run", "--detach", "--bundle", newBundle(t, "true").Dir, id).ExpectExit(0)
	node.Runm("delete", id).OK()
	start("run", "--bundle", newBundle(t, "missing").Dir, id).ExpectExit(1)
	nothingLeft()
}

func TestLifecycleUserNamespaceCanReopenStdout(t *testing.T) {
	c := runSh(t, newBareNode(t), func(s *specs.Spec) {
		s.Linux.Namespaces = append(s.Linux.Namespaces, specs.LinuxNamespace{Type: specs.UserNamespace})
		s.Linux.UIDMappings = []specs.LinuxIDMapping{{HostID: 100000, Size: 65536}}
		s.Linux.GIDMappings = s.Linux.UIDMappings
	})
	wantSame(t, "answer", c.Ask("echo reopened >/dev/stdout || echo refused"), "reopened")
}
