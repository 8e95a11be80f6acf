package integration

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// These are situations in which other checkpoint tools are known to fail.

func TestCaseKernelStillWritesToThreads(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), newBundle(t, "/app/vdso")
	parent := origin.Warm(b)
	for _, child := range target.ForkSeveral(origin.Prepare(parent.ID), b) {
		child.Do("clocks", "cpus")
	}
	parent.Do("clocks", "cpus")
}

func TestCaseThreadsFreeMemoryWhileOthersFault(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), newBundle(t, "/app/discard")
	parent := origin.Warm(b)
	for _, child := range target.ForkSeveral(origin.Prepare(parent.ID), b) {
		child.Do("race", "trim")
	}
	parent.Do("race", "trim")
}

func TestCaseSocketToTheOutsideIsClosed(t *testing.T) {
	dir, data := volume(t, nil)
	bus, err := net.Listen("unix", filepath.Join(dir, "bus"))
	must(t, err)
	defer bus.Close()
	log, err := net.ListenPacket("unixgram", filepath.Join(dir, "log"))
	must(t, err)
	defer log.Close()

	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py").Edit(data)
	parent := origin.Warm(b)
	parent.Evaluates(
		`bus := socket.socket(socket.AF_UNIX), bus.connect("/data/bus")`,
		`log := socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM), log.connect("/data/log")`,
		`say := lambda s, text: libc.write(s.fileno(), text, len(text)) == len(text) or os.strerror(ctypes.get_errno())`,
	)
	conn, err := bus.Accept()
	must(t, err)
	defer conn.Close()

	child := target.Fork(origin.Prepare(parent.ID), b)
	child.Answers(`bus.recv(9), say(bus, b"child"), say(log, b"child")`, "(b'', 'Broken pipe', 'Connection refused')")
	// As syslog() does after that error.
	child.Answers(`log.connect("/data/log"), say(log, b"again")`, "(None, True)")
	parent.Answers(`say(bus, b"parent"), say(log, b"parent"), bus.close()`, "(True, True, None)")

	if heard, err := io.ReadAll(conn); string(heard) != "parent" {
		t.Errorf("the bus heard %q (%v)", heard, err)
	}
	for _, want := range []string{"again", "parent"} {
		line := make([]byte, 16)
		if n, _, err := log.ReadFrom(line); string(line[:n]) != want {
			t.Errorf("the log heard %q (%v), want %q", line[:n], err, want)
		}
	}
}

func TestCasePeerLeftWithoutReading(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	parent := node.Warm(b)
	parent.Evaluates(
		`jilted := lambda kind: (pair := socket.socketpair(type=kind), pair[0].send(b"unread"), pair[1].send(b"last"), pair[1].close())[0][0]`,
		`stream := jilted(socket.SOCK_STREAM), packets := jilted(socket.SOCK_SEQPACKET)`,
	)
	node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("unread messages behind an error on fd 4")
	parent.Answers(`os.strerror(packets.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))`, "Connection reset by peer")
	for _, c := range []*container{node.Fork(node.Prepare(parent.ID), b), parent} {
		c.Answers(`packets.recv(9), stream.recv(9)`, "(b'last', b'last')")
		c.Answers(`libc.read(stream.fileno(), b"x", 1), os.strerror(ctypes.get_errno())`, "(-1, 'Connection reset by peer')")
	}
}

func TestCaseDeletedLibraryWorks(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py")
	parent := origin.Warm(b)
	parent.Evaluates(`__import__("shutil").copy("/usr/lib/x86_64-linux-gnu/libcrypto.so.3", "/tmp/copy.so"), crypto := ctypes.CDLL("/tmp/copy.so")`)
	parent.Answers(`os.path.getsize("/tmp/copy.so") > 3 << 20, os.unlink("/tmp/copy.so")`, "(True, None)")
	ref := origin.Prepare(parent.ID)
	parent.Finish()

	// The parent never ran this code.
	child := target.Fork(ref, b)
	child.Evaluates(`out := ctypes.create_string_buffer(32), crypto.SHA256(b"abc", ctypes.c_size_t(3), out)`)
	child.Answers(`out.raw.hex(), os.listdir("/tmp")`, fmt.Sprintf("('%x', [])", sha256.Sum256([]byte("abc"))))
}

func TestCaseExecIsLeftOut(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py")
	parent := origin.Warm(b)
	visitor := origin.Start("exec", parent.ID, "sh", "-c", "cat; exit 7")
	visitor.Answers("before", "before")

	target.Fork(origin.Prepare(parent.ID), b).Answers(`[p for p in os.listdir("/proc") if p.isdigit()]`, "['1']")
	visitor.Answers("after", "after")
	visitor.CloseStdin()
	visitor.ExpectExit(7)
}

func TestCaseChildrenDrawDifferentNumbers(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py")
	draws := []string{
		`os.getrandom(16)`, `os.read(urandom, 16)`,
		`in_subprocess(lambda: ssl.RAND_bytes(16))`, `ssl.RAND_bytes(16)`,
	}
	parent := origin.Warm(b)
	parent.Evaluates(
		`ssl := __import__("ssl"), urandom := os.open("/dev/urandom", os.O_RDONLY), pipe := os.pipe()`,
		`in_subprocess := lambda f: (os.fork() or (os.write(pipe[1], f()), os._exit(0))) and os.wait() and os.read(pipe[0], 16)`,
	)
	parent.Evaluates(draws...)

	children := target.ForkSeveral(origin.Prepare(parent.ID), b)
	children[0].Evaluates(draws...)
	all := slices.Concat(children, origin.ForkSeveral(target.Prepare(children[0].ID), b), []*server{origin.Serve(parent)})
	drawn := make(map[string]bool)
	for _, draw := range draws {
		for _, s := range all {
			number := s.Ask(draw)
			if drawn[number] {
				t.Errorf("from %s, %s drew %s, as another has", draw, s.ID, number)
			}
			drawn[number] = true
		}
	}
}

// A seed's mappings are read after the parent has been let go.
func TestCaseMappedFileMovesDuringThePrepare(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	parent := node.Warm(b)
	parent.Evaluates(
		`fd := os.open("/tmp/0", os.O_RDWR | os.O_CREAT), os.ftruncate(fd, 4096), m := mmap.mmap(fd, 4096), stop := threading.Event()`,
		`move := lambda: any(os.rename(f"/tmp/{i}", f"/tmp/{i + 1}") or stop.wait(0.0001) for i in range(1 << 60))`,
		`mover := threading.Thread(target=move), mover.start()`,
	)
	child := node.Fork(node.Prepare(parent.ID), b)
	child.Answers(`stop.set(), mover.join(), m.write(b"x"), os.pread(fd, 1, 0)`, "(None, None, 1, b'x')")
}

func TestCaseDeviceIsRefused(t *testing.T) {
	tun := specs.LinuxDevice{Path: "/dev/net/tun", Type: "c", Major: 10, Minor: 200}
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py").Edit(func(s *specs.Spec) {
		s.Linux.Devices = append(s.Linux.Devices, tun)
		s.Linux.Resources.Devices = append(s.Linux.Resources.Devices,
			specs.LinuxDeviceCgroup{Allow: true, Type: tun.Type, Major: &tun.Major, Minor: &tun.Minor, Access: "rw"})
	}))
	parent.Answers(`os.open("/dev/net/tun", os.O_RDWR)`, "3")
	node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("process 1 (python3)", "device /dev/net/tun", "fd 3", "close")
	parent.Evaluates(`os.close(3)`)
	node.Prepare(parent.ID)
}

func TestCaseTracedProcessIsRefused(t *testing.T) {
	node, b := newNode(t), heapBundle(t, 1)
	parent := node.Warm(b)
	pid := node.State(parent.ID).Pid

	// A tracer is a thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	must(t, unix.PtraceSeize(pid))
	node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("process 1 (heap)", "is traced by", "detach")
	parent.Do("check 1")

	must(t, unix.PtraceInterrupt(pid))
	_, err := unix.Wait4(pid, nil, unix.WALL, nil)
	must(t, err)
	must(t, unix.PtraceDetach(pid))
	node.Fork(node.Prepare(parent.ID), b).Do("check 1")
}
