package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

func TestLocksFork(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := origin.Warm(b)
	parent.Evaluates(
		`new := lambda name: os.open("/tmp/" + name, os.O_RDWR | os.O_CREAT), record := lambda *f: struct.pack("hhqqi", f[0], 0, *f[1:], 0)`,
		`whole := new("whole"), fcntl.flock(whole, fcntl.LOCK_SH), os.dup(whole)`,
		`records := new("records"), fcntl.lockf(records, fcntl.LOCK_EX, 5, 10), fcntl.lockf(records, fcntl.LOCK_SH, 0, 100), os.dup(records)`,
		`own := new("own"), fcntl.fcntl(own, fcntl.F_OFD_SETLK, record(fcntl.F_WRLCK, 3, 4))`,
		`pipe := os.pipe(), worker := os.fork() or (fcntl.lockf(records, fcntl.LOCK_EX, 1, 50), os.write(pipe[1], b"x"), signal.pause()), os.read(pipe[0], 1)`,
		`holder := lambda fd, at: struct.unpack("hhqqi", fcntl.fcntl(fd, fcntl.F_OFD_GETLK, record(fcntl.F_WRLCK, at, 1)))`,
	)
	for _, c := range []*container{target.Fork(origin.Prepare(parent.ID), b), parent} {
		c.Answers(`[libc.flock(new("whole"), how | fcntl.LOCK_NB) for how in (fcntl.LOCK_EX, fcntl.LOCK_SH)]`, "[-1, 0]")
		c.Answers(`holder(records, 12), holder(records, 999), holder(records, 50)[4] == worker`, "((1, 0, 10, 5, 1), (0, 0, 100, 0, 1), True)")
		c.Answers(`holder(new("own"), 4), holder(own, 4)[0] == fcntl.F_UNLCK`, "((1, 0, 3, 4, -1), True)")
	}
}

func TestChildDoesNotRunWithoutItsLock(t *testing.T) {
	_, data := volume(t, map[string]string{"lock": ""})
	node, b := newNode(t), pythonBundle(t, "holder.py").Edit(data)
	parent := node.Warm(b)
	parent.Evaluates(`fcntl.flock(os.open("/data/lock", os.O_RDONLY), fcntl.LOCK_EX)`)
	ref := node.Prepare(parent.ID)
	node.Runm("run", "--bundle", b.Dir, "--fork-from", ref, newID()).Fails("lock /data/lock", "can't share")
	parent.Finish()
	node.Fork(ref, b).Answers(`libc.flock(os.open("/data/lock", os.O_RDONLY), fcntl.LOCK_SH | fcntl.LOCK_NB)`, "-1")
}

func TestEventFilesFork(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := origin.Warm(b)
	parent.Evaluates(
		`timer := lambda clock, flags, *setting: (fd := libc.timerfd_create(clock, os.O_NONBLOCK), libc.timerfd_settime(fd, flags, struct.pack("4q", *setting), None))[0]`,
		`left := lambda fd: (out := ctypes.create_string_buffer(32), libc.timerfd_gettime(fd, out)) and struct.unpack("4q", out)[::2]`,
		`ready := lambda fd, patience=None: bool(select.select([fd], [], [], patience)[0]), ticks := lambda fd: ready(fd) and struct.unpack("q", os.read(fd, 8))[0]`,
		`off := timer(1, 0, 0, 0, 0, 0), fired := timer(1, 0, 0, 0, 0, 1), periodic := timer(7, 0, 0, 10**7, 0, 1), later := timer(1, 0, 7, 0, 5000, 0)`,
		`noon := int(time.time()) + 9000, absolute := timer(0, 1, 0, 0, noon, 0), ready(fired)`,
		`signal.pthread_sigmask(signal.SIG_BLOCK, [10, 12]), signals := libc.signalfd(-1, struct.pack("q", 1 << 9) + bytes(120), 0), os.kill(1, 10), os.kill(1, 12)`,
		`living := subprocess.Popen(["sleep", "1000"]), alive := os.pidfd_open(living.pid, os.O_NONBLOCK)`,
		`dead := os.pidfd_open(pid := os.fork() or os._exit(0)), os.waitpid(pid, 0)`,
		`poll := select.epoll(), poll.register(alive)`,
	)
	for _, c := range []*container{target.Fork(origin.Prepare(parent.ID), b), parent} {
		c.Answers(`left(off), ready(off, 0), left(fired), ticks(fired), ticks(periodic) > 0, ticks(periodic) > 0`, "((0, 0), False, (0, 0), 1, True, True)")
		c.Answers(`left(later)[0], 4000 < left(later)[1] < 5000, abs(noon - left(absolute)[1] - time.time()) < 2`, "(7, True, True)")
		c.Answers(`os.read(signals, 999)[0], ready(signals, 0), signal.sigpending() == {12}`, "(10, False, True)")
		c.Answers(`ready(dead, 0), libc.syscall(424, dead, 0, None, 0), os.strerror(ctypes.get_errno())`, "(True, -1, 'No such process')")
		c.Answers(`poll.poll(0), os.get_blocking(alive), signal.pidfd_send_signal(alive, 9), len(poll.poll()), living.wait()`, "([], False, None, 1, -9)")
	}
}

func TestSpentWatchStaysQuiet(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	parent := node.Warm(b)
	parent.Evaluates(
		`server := socket.create_server(("127.0.0.1", 80)), client := socket.create_connection(("127.0.0.1", 80)), counter := os.eventfd(1)`,
		`poll := select.epoll(), poll.register(client, select.EPOLLOUT | select.EPOLLONESHOT), poll.poll(), poll.register(counter, select.EPOLLIN | select.EPOLLONESHOT)`,
	)
	node.Fork(node.Prepare(parent.ID), b).Answers(`poll.poll(0) == [(counter, 1)], poll.modify(client, select.EPOLLIN), len(poll.poll(0))`, "(True, None, 1)")
}

func TestFilesGoOnSignalling(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py").LikeDocker().Edit(asNobody)
	parent := node.Warm(b)
	parent.Evaluates(
		`signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO, 40])`,
		`pair := socket.socketpair(), fcntl.fcntl(pair[0], fcntl.F_SETOWN, 1), fcntl.fcntl(pair[0], fcntl.F_SETFL, os.O_ASYNC)`,
		`worker := subprocess.Popen(["sleep", "1000"], process_group=0), pipe := os.pipe(), fcntl.fcntl(pipe[0], fcntl.F_SETOWN, -worker.pid), fcntl.fcntl(pipe[0], fcntl.F_SETSIG, 9)`,
	)
	for _, c := range []*container{node.Fork(node.Prepare(parent.ID), b), parent} {
		c.Answers(`signal.sigpending(), pair[1].send(b"x"), signal.sigpending() == {signal.SIGIO}`, "(set(), 1, True)")
		c.Answers(`fcntl.fcntl(pipe[0], fcntl.F_SETFL, os.O_ASYNC), os.write(pipe[1], b"x"), worker.wait()`, "(0, 1, -9)")
	}
}

func TestPipesOfEveryKindFork(t *testing.T) {
	dir, data := volume(t, nil)
	must(t, unix.Mkfifo(filepath.Join(dir, "fifo"), 0o600))
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py").Edit(data)
	parent := origin.Warm(b)
	parent.Evaluates(
		`fifo := lambda path: (os.mkfifo(path), os.open(path, os.O_RDONLY | os.O_NONBLOCK))[1], ready := lambda *fds: [fd in select.select(fds, [], [], 0)[0] for fd in fds]`,
		`first := os.dup(0), full := fifo("/tmp/full"), os.dup2(w := os.open("/tmp/full", os.O_WRONLY), first), os.close(w), os.write(first, b"data")`,
		`waiting := fifo("/tmp/waiting"), ended := fifo("/tmp/ended"), os.close(os.open("/tmp/ended", os.O_WRONLY))`,
		`left := fifo("/tmp/left"), writer := os.open("/tmp/left", os.O_WRONLY), os.write(writer, b"left"), os.close(left)`,
		`gone := fifo("/tmp/gone"), both := os.open("/tmp/gone", os.O_RDWR), os.unlink("/tmp/gone"), os.write(both, b"gone")`,
		`packets := os.pipe2(os.O_DIRECT), os.write(packets[1], b"one"), os.write(packets[1], b"two")`,
		`pipe := os.pipe(), again := os.open(f"/proc/self/fd/{pipe[0]}", os.O_RDONLY | os.O_NONBLOCK), os.write(pipe[1], b"ab")`,
		`shared := os.open("/data/fifo", os.O_RDWR), os.write(shared, b"x")`,
	)
	origin.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("unread data in the FIFO /data/fifo")
	parent.Evaluates(`os.read(shared, 1)`)

	for _, c := range []*container{target.Fork(origin.Prepare(parent.ID), b), parent} {
		c.Answers(`os.write(first, b"!"), os.read(full, 9), ready(full, waiting, ended, shared)`, "(1, b'data!', [False, False, True, False])")
		c.Answers(`os.write(os.open("/tmp/waiting", os.O_WRONLY), b"x"), os.read(waiting, 9)`, "(1, b'x')")
		c.Answers(`os.read(os.open("/tmp/left", os.O_RDONLY | os.O_NONBLOCK), 9)`, "b'left'")
		c.Answers(`os.read(gone, 9), os.write(both, b"x"), os.read(both, 9)`, "(b'gone', 1, b'x')")
		c.Answers(`os.write(packets[1], b"three"), [os.read(packets[0], 99) for _ in range(3)]`, "(5, [b'one', b'two', b'three'])")
		c.Answers(`os.read(again, 1), os.read(pipe[0], 1), os.get_blocking(again), os.get_blocking(pipe[0])`, "(b'a', b'b', False, True)")
	}
}

func TestCaseInotifyWatchesFire(t *testing.T) {
	image := func() *bundle {
		_, data := volume(t, map[string]string{"file": ""})
		b := pythonBundle(t, "holder.py").LikeDocker().Edit(data)
		must(t, os.MkdirAll(filepath.Join(b.Root(), "image/deep/dir"), 0o755))
		must(t, os.WriteFile(filepath.Join(b.Root(), "image/deep/file"), nil, 0o644))
		return overlaid(b)
	}
	origin, target := newNode(t), newNode(t)
	parent := origin.Warm(image())
	parent.Evaluates(
		`watcher := libc.inotify_init(), watch := lambda path: libc.inotify_add_watch(watcher, path.encode(), 0x102), os.mkdir("/tmp/d"), os.mkdir("/made")`,
		`libc.inotify_rm_watch(watcher, watch("/")), [watch(p) for p in ("/image/deep/dir", "/image/deep/file", "/tmp/d", "/data/file", "/made")], os.rename("/made", "/moved")`,
		`touch := lambda path: os.write(os.open(path, os.O_WRONLY | os.O_CREAT), b"x") and struct.unpack("iI", os.read(watcher, 999)[:8])`,
	)
	origin.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("unread inotify events on fd 3")
	parent.Evaluates(`os.read(watcher, 999)`)

	for _, c := range []*container{target.Fork(origin.Prepare(parent.ID), image()), parent} {
		c.Answers(`select.select([watcher], [], [], 0)[0]`, "[]")
		c.Answers(`[touch(p) for p in ("/image/deep/dir/new", "/image/deep/file", "/tmp/d/new", "/data/file", "/moved/new")]`, "[(2, 256), (3, 2), (4, 256), (5, 2), (6, 256)]")
		c.Answers(`watch("/tmp/d"), watch("/tmp")`, "(4, 7)")
	}
}

func TestCaseIdleRingWorks(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), newBundle(t, "/app/ring")
	parent := origin.Warm(b)
	parent.Do("use 1001", "leave")
	ref := origin.Prepare(parent.ID)
	child := target.Fork(ref, b)
	child.Do("resume", "use 100", "leave")
	for _, c := range []*container{origin.Fork(target.Prepare(child.ID), b), parent} {
		c.Do("resume", "use 100")
	}
	target.Runm("run", "--bundle", newBundle(t, "true").LikeDocker().Dir, "--fork-from", ref, newID()).Fails("io_uring", "seccomp profile")

	for command, cause := range map[string]string{"wait": "requests in flight", "poller": "polling thread", "register": "registered files"} {
		busy := origin.Warm(b)
		busy.Do(command)
		origin.Runm("checkpoint", "--remote-prepare", busy.ID).Fails("process 1 (ring)", "io_uring", cause, "UV_USE_IO_URING=0")
		busy.Do("use 10")
	}
}

func TestDirectoryIsNeverListedWrongly(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	parent := origin.Warm(overlaid(pythonBundle(t, "holder.py").LikeDocker()))
	parent.Evaluates(
		`tops := ("/tmp", "/"), [open(f"{top}/{i * 7 % 3000}", "w").close() for top in tops for i in range(3000)]`,
		`lists := [os.scandir(top) for top in tops], seen := [[next(l).name] for l in lists]`,
	)
	origin.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("part of the directory /tmp on fd 3", "part of the directory / on fd 4")

	// The last of the names are in libc's buffer by then.
	parent.Evaluates(`[s.extend(next(l).name for _ in os.listdir(top)[2:]) for top, l, s in zip(tops, lists, seen)]`)
	parent.Evaluates(`[os.unlink(f"{top}/{name}") for top, s in zip(tops, seen) for name in s[:1000] if name.isdigit()]`)
	larger := pythonBundle(t, "holder.py").LikeDocker()
	for i := range 2000 {
		must(t, os.WriteFile(filepath.Join(larger.Root(), fmt.Sprint("more", i)), nil, 0o644))
	}
	for _, c := range []*container{target.Fork(origin.Prepare(parent.ID), overlaid(larger)), parent} {
		c.Answers(`[len(list(l)) for l in lists]`, "[1, 1]")
	}
}

func TestPipesAndSocketsKeepTheirOwners(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := node.Warm(b)
	parent.Evaluates(
		`os.setresgid(34, 34, 34), os.setresuid(33, 33, 33), libc.prctl(4, 1), pipe := os.pipe(), os.fchmod(pipe[0], 0o640)`,
		`serve := lambda: socket.create_server(("127.0.0.1", 8080), reuse_port=True), servers := [serve(), serve()]`,
	)
	for _, c := range []*container{node.Fork(node.Prepare(parent.ID), b), parent} {
		c.Answers(`os.write(os.open(f"/dev/fd/{pipe[1]}", os.O_WRONLY), b"x"), os.read(pipe[0], 9)`, "(1, b'x')")
		c.Answers(`oct(os.fstat(pipe[0]).st_mode), os.fstat(pipe[0]).st_gid, serve().getsockname()[1]`, "('0o10640', 34, 8080)")
	}
}

// As php-fpm does, in a container that has no stdin.
func TestOutputThatWasSilencedStaysSo(t *testing.T) {
	node, id := newNode(t), newID()
	b := newBundle(t, "sh", "-c", `exec 3>&1 <>/dev/null >&0; echo ready >&3; until read -r line; do sleep 0.01; done; echo hidden; echo $line $? >&3`)
	t.Cleanup(func() { node.Runm("delete", "--force", id) })
	cmd := node.Command("run", "--detach", "--bundle", b.Dir, id)
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", `exec "$@" </dev/null`, "sh"}, cmd.Args...)
	parent, err := node.Node.Start(cmd)
	must(t, err)
	defer parent.Close()
	must(t, parent.Expect("ready"))
	node.AwaitStatus(id, specs.StateRunning)
	node.Fork(node.Prepare(id), b).Answers("status", "status 0")
}

func TestDatabaseThatAChildCouldNotWriteToIsRefused(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	parent := node.Warm(b)
	parent.Evaluates(
		`connect := lambda path: __import__("sqlite3").connect(path, isolation_level=None), db := connect("/tmp/db"), wal := connect("/tmp/wal")`,
		`wal.execute("pragma journal_mode=wal").fetchall(), [d.execute("create table t(x)") for d in (db, wal)]`,
	)
	node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("the SQLite database /tmp/db on fd 3", "WAL")
	parent.Evaluates(`db.close(), reader := __import__("sqlite3").connect("file:/tmp/db?mode=ro", uri=True), reader.execute("select * from t").fetchall()`)
	child := node.Fork(node.Prepare(parent.ID), b)
	child.Answers(`[d.execute("insert into t values(1)").rowcount for d in (wal, connect("/tmp/db"))], reader.execute("select * from t").fetchall()`, "([1, 1], [(1,)])")
}

func TestDryRunNamesPipesThatAChildLoses(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	parent := node.Warm(b)
	parent.Evaluates(
		`whole := os.pipe(), ended := os.pipe(), os.close(ended[1]), half := os.pipe(), os.dup2(half[0], 50), os.dup2(half[1], 51), os.close(half[0]), os.close(half[1])`,
	)
	writer, err := os.OpenFile(fmt.Sprintf("/proc/%d/fd/51", node.State(parent.ID).Pid), os.O_WRONLY, 0)
	must(t, err)
	defer writer.Close()
	parent.Evaluates(`os.close(51)`)

	report := node.Runm("checkpoint", "--remote-prepare", "--dry-run", parent.ID).OK()
	if !strings.Contains(report, "fd 50 a pipe whose other end") || strings.Count(report, " has on fd ") != 1 {
		t.Errorf("want fd 50 alone in:\n%s", report)
	}
	node.Fork(node.Prepare(parent.ID), b).Answers(`os.read(50, 1)`, "b''")
}
