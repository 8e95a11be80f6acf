package integration

import (
	"fmt"
	"testing"
)

func TestTerminalsFork(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := origin.Warm(b)
	parent.Evaluates(
		`gap := os.openpty(), raw := os.openpty(), __import__("tty").setraw(raw[1]), termios.tcsetwinsize(raw[0], (11, 22)), os.chmod(os.ttyname(raw[1]), 0o604)`,
		`left := os.openpty(), os.close(left[1]), shell := os.forkpty(), shell[0] or os.execlp("bash", "bash", "--norc", "--noediting"), [os.close(fd) for fd in gap]`,
		`until := lambda word, seen=b"": word in seen or until(word, seen + os.read(shell[1], 999))`,
		`os.write(shell[1], b"PS1=; sh -c 'exec 5</dev/tty; printf %s%s run ning; read line <&5; printf got-$line; exec sleep 1000'\n"), until(b"running")`,
		`os.write(raw[1], b"unread")`,
	)
	origin.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("unread data on fd 5, from the terminal /dev/pts/1")
	parent.Evaluates(`os.read(raw[0], 9)`)
	ref := origin.Prepare(parent.ID)

	for _, c := range []*container{target.Fork(ref, b), parent} {
		c.Answers(`os.ttyname(raw[1]), termios.tcgetwinsize(raw[1]), oct(os.fstat(raw[1]).st_mode), os.write(raw[0], b"\r"), os.read(raw[1], 9)`, `('/dev/pts/1', (11, 22), '0o20604', 1, b'\r')`)
		c.Answers(`libc.read(left[0], b"x", 1), os.ttyname(os.openpty()[1])`, "(-1, '/dev/pts/0')")
		c.Answers(`os.write(shell[1], b"word\n"), until(b"got-word")`, "(5, True)")
		// Only the job in the foreground is interrupted.
		c.Answers(`os.write(shell[1], b"\3echo status $?\n"), until(b"status 130")`, "(16, True)")
	}

	socket, _ := fileSocket(t)
	taken := pythonBundle(t, "holder.py").Edit(withTerminal)
	parent.Evaluates(`os.openpty()`)
	target.Runm("create", "--bundle", taken.Dir, "--console-socket", socket, "--fork-from", origin.Prepare(parent.ID), newID()).Fails("/dev/pts/0 is taken")
}

func TestConsoleKeepsItsModesAndItsJob(t *testing.T) {
	node := newNode(t)
	socket, receive := fileSocket(t)
	b := newBundle(t, "bash", "--norc", "--noediting").Edit(withTerminal)
	parent := node.Create(b, "--console-socket", socket)
	master := receive()
	node.Runm("start", parent.ID).OK()
	fmt.Fprintln(master, `stty -echo; sh -c 'echo run""ning; read line </dev/tty; stty -a | grep -ow -- -echo; exec sleep 1000'`)
	awaitOnTerminal(t, master, "running")

	child := node.Create(b, "--console-socket", socket, "--fork-from", node.Prepare(parent.ID))
	master = receive()
	node.Runm("start", child.ID).OK()
	fmt.Fprintln(master, "line")
	awaitOnTerminal(t, master, "-echo")
	fmt.Fprintln(master, "\x03echo status $?")
	awaitOnTerminal(t, master, "status 130")
}
