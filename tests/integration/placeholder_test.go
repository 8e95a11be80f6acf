package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// withFiles returns a parent that has written size bytes to each path. In it and
// its children, content(n) is the first n bytes of each, and read(path) reads one.
func withFiles(n *node, b *bundle, size int, paths ...string) *container {
	n.t.Helper()
	parent := n.Warm(b)
	parent.Evaluates(
		`content := lambda n: (bytes(range(1, 252)) * (n // 251 + 1))[:n], read := lambda path: open(path, "rb").read()`,
		`put := lambda path, data: (f := open(path, "wb"), f.write(data), f.close())`,
	)
	for _, path := range paths {
		parent.Evaluates(fmt.Sprintf(`put(%q, content(%d))`, path, size))
	}
	return parent
}

func TestLargeFilesComeOnDemand(t *testing.T) {
	const size, model = mib + 5, 32 * mib
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	names := strings.Fields("read nonblocking moved linked cut emptied appended raced held shared")
	for i := range names {
		names[i] = "/tmp/" + names[i]
	}
	parent := withFiles(origin, b, size, names...)
	parent.Evaluates(
		fmt.Sprintf(`size := %d, put("/tmp/model", content(%d)), os.chdir("/tmp")`, size, model),
		`put("program", read("/usr/bin/echo") + content(size)), os.chmod("program", 0o4755)`,
		`fd := os.open("sparse", os.O_CREAT | os.O_WRONLY), os.pwrite(fd, content(size), 1 << 30), os.close(fd)`,
		`libc.mmap.__setattr__("restype", ctypes.c_void_p), held := open("held", "rb")`,
		`mapped := lambda path, flags: (fd := os.open(path, 0), libc.mmap(None, os.stat(fd).st_size, 1, flags, fd, 0), os.close(fd))[1]`,
		`model := mapped("model", mmap.MAP_PRIVATE), shared := mapped("shared", mmap.MAP_SHARED)`,
		`times := lambda path: (s := os.stat(path), s.st_mtime_ns, s.st_ctime_ns, s.st_mode)[1:]`,
	)
	ref := origin.Prepare(parent.ID)
	parent.Evaluates(`put("model", b"overwritten")`)

	child := target.Fork(ref, b)
	child.Answers(`sorted(p for p in os.listdir() if os.stat(p).st_blocks)`, "['held', 'shared']")
	for _, want := range []string{
		`(before := times("read"), read("read"), times("read")) == (before, content(size), before)`,
		`os.read(os.open("nonblocking", os.O_NONBLOCK), 2 * size) == content(size)`,
		`(os.rename("moved", "there"), read("there"))[1] == content(size)`,
		`(os.link("linked", "twin"), os.unlink("linked"), read("twin"))[2] == content(size)`,
		`(os.truncate("cut", 5000), os.truncate("cut", 90000), read("cut"))[2] == content(5000) + bytes(85000)`,
		`(put("emptied", b"new"), read("emptied"))[1] == b"new"`,
		`(open("appended", "ab", 0).write(b"!"), read("appended"))[1] == content(size) + b"!"`,
		`set(__import__("concurrent.futures").futures.ThreadPoolExecutor(8).map(read, ["raced"] * 8)) == {content(size)}`,
		`subprocess.check_output(["./program", "runs"]) == b"runs\n" and os.stat("program").st_mode == 0o104755`,
		`os.pread(os.open("sparse", 0), 2 * size, (1 << 30) - 1) == b"\0" + content(size) and os.stat("sparse").st_blocks < 5000`,
		`held.read() == content(size)`,
		`(open("shared", "r+b", 0).write(b"seen"), ctypes.string_at(shared, 5))[1] == b"seen\5"`,
		`ctypes.string_at(model + 251 * 100000, 502) == content(502)`,
	} {
		child.Answers(want, "True")
	}
	untouched := func(n *node, ref string) {
		t.Helper()
		if seed := n.Inspect(ref); seed.StoreBytes >= model {
			t.Errorf("%s holds %d bytes of a seed whose largest file nobody has opened", n.Name, seed.StoreBytes)
		}
	}
	untouched(target, ref)

	// Nor does a prepare of the child fetch it.
	second := target.Prepare(child.ID)
	untouched(target, ref)
	untouched(target, second)
	grandchild := origin.Fork(second, b)
	grandchild.Answers(fmt.Sprintf(`read("model") == content(%d), read("emptied")`, model), "(True, b'new')")
	child.Answers(`os.stat("model").st_blocks`, "0")

	target.Fork(ref, b, "--fork-mode", "eager").Answers(`[p for p in os.listdir() if not os.stat(p).st_blocks]`, "[]")
}

func TestOnlyAnOverlayThatEndsWithTheChildHasPlaceholders(t *testing.T) {
	image := func() *bundle { return pythonBundle(t, "holder.py").LikeDocker() }
	node := newNode(t)
	parent := withFiles(node, overlaid(image()), mib, "/big", "/cut")
	const report = `os.stat("/big").st_blocks > 0, read("/big") == content(1 << 20), os.truncate("/cut", 3), read("/cut")`
	parent.Evaluates(`__import__("atexit").register(lambda: print(` + report + `))`)
	ref := node.Prepare(parent.ID)

	node.Fork(ref, overlaid(image())).Answers(report, `(True, True, None, b'\x01\x02\x03')`)
	if got := node.Runm("fork", "--bundle", image().Dir, ref).OK(); got != `False True None b'\x01\x02\x03'` {
		t.Errorf("on the daemon's overlay: %s", got)
	}
}

func TestFilledFileCountsAgainstTheChild(t *testing.T) {
	const size = 48 * mib
	node, b := newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	ref := node.Prepare(withFiles(node, b, size, "/tmp/big").ID)

	limited := node.Fork(ref, pythonBundle(t, "holder.py").Edit(func(s *specs.Spec) {
		s.Linux.Resources.Memory = &specs.LinuxMemory{Limit: new(int64(size / 2)), Swap: new(int64(size / 2))}
	}))
	limited.Answers(`os.stat("/tmp/big").st_size`, fmt.Sprint(size))
	limited.Send(`os.open("/tmp/big", 0)`)
	limited.ExpectExit(137)

	withTmp := func(size int) *bundle {
		return pythonBundle(t, "holder.py").Edit(func(s *specs.Spec) {
			s.Mounts = append(s.Mounts, specs.Mount{Destination: "/tmp", Type: "tmpfs", Source: "tmpfs", Options: []string{fmt.Sprint("size=", size)}})
		})
	}
	node.Runm("run", "--fork-from", ref, "--bundle", withTmp(size/2).Dir, newID()).Fails("/tmp/big", "is there room")
	full := node.Fork(ref, withTmp(size+mib))
	full.Send(`put("/tmp/other", content(2 << 20)), os.open("/tmp/big", 0)`)
	full.ExpectExit(137)
	if !strings.Contains(full.Stderr(), "is its tmpfs full?") {
		t.Errorf("the reason is %q", full.Stderr())
	}
}

func TestChildNeverReadsAPlaceholder(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	b := newBundle(t, "sh", "-c", `seq 200000 >/tmp/big; echo 1 >/tmp/own; echo ready; while read -r f; do read -r line </tmp/$f; echo "read $line"; done`)
	parent := origin.Warm(b)
	fork := func() *container {
		child := target.Fork(origin.Prepare(parent.ID), b)
		// From now on it has the memory that this takes.
		for range 2 {
			child.Answers("own", "read 1")
		}
		return child
	}

	child := fork()
	origin.StopDaemon()
	origin.StartDaemon()
	child.Send("big")
	child.ExpectKilled("/tmp/big could not be fetched")

	for reason, end := range map[string]func(*node){"daemon died": (*node).LoseDaemon, "daemon was stopped": (*node).StopDaemon} {
		child := fork()
		pid := target.State(child.ID).Pid
		origin.CutLink()
		child.Send("big")
		awaitCall(t, pid, unix.SYS_OPENAT)
		end(target)
		child.ExpectKilled(reason)
		origin.MendLink()
		target.StartDaemon()
	}
}
