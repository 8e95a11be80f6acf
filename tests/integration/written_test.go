package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

// overlaid puts the bundle's root on an overlay of its own, as an engine does.
func overlaid(b *bundle) *bundle {
	dir, err := os.MkdirTemp(testbed.Scratch(), "layers")
	must(b.t, err)
	must(b.t, unix.Mount("tmpfs", dir, "tmpfs", 0, ""))
	for _, name := range []string{"upper", "work"} {
		must(b.t, os.Mkdir(filepath.Join(dir, name), 0o755))
	}
	must(b.t, unix.Mount("overlay", b.Root(), "overlay", 0, fmt.Sprintf("lowerdir=%s,upperdir=%[2]s/upper,workdir=%[2]s/work", b.Root(), dir)))
	b.t.Cleanup(func() {
		must(b.t, unix.Unmount(b.Root(), unix.MNT_DETACH))
		must(b.t, unix.Unmount(dir, unix.MNT_DETACH))
	})
	return b
}

func TestWrittenFilesReachTheChild(t *testing.T) {
	image := func() *bundle {
		_, data := volume(t, nil)
		b := pythonBundle(t, "holder.py").LikeDocker().Edit(data)
		for _, name := range []string{"kept", "changed", "removed", "replaced/old", "gone/deep/file"} {
			path := filepath.Join(b.Root(), "image", name)
			must(t, os.MkdirAll(filepath.Dir(path), 0o755))
			must(t, os.WriteFile(path, []byte("image"), 0o644))
		}
		return b
	}
	origin, target := newNode(t), newNode(t)
	parentsBundle := overlaid(image())
	parent := origin.Warm(parentsBundle)
	parent.Evaluates(
		`put := lambda path, text: (f := open(path, "w"), f.write(text), f.close()), rmtree := __import__("shutil").rmtree`,
		`put("/image/changed", "new"), os.unlink("/image/removed"), rmtree("/image/gone"), rmtree("/image/replaced"), os.mkdir("/image/replaced")`,
		`os.mkdir("/tmp/d"), put("/tmp/d/big", "x" * 3000001), os.link("/tmp/d/big", "/tmp/twin"), os.symlink("d/big", "/tmp/link"), os.mkfifo("/tmp/fifo")`,
		`os.chown("/tmp/twin", 5, 6), os.utime("/tmp/twin", (1, 2)), os.chmod("/tmp/d", 0o511), put("/dev/shm/s", "shm"), put("/data/v", "volume")`,
		`held := open("/tmp/d/big"), os.lseek(held.fileno(), 7, 0)`,
		`tree := lambda: sorted((p, s.st_mode, s.st_uid, s.st_gid, os.path.isfile(p) and (s.st_nlink, hash(open(p).read(1 << 22))))`+
			` for top in ("/image", "/tmp", "/dev/shm") for d, ds, fs in os.walk(top) for n in ds + fs for p in [d + "/" + n] for s in [os.lstat(p)])`,
	)
	parent.Evaluates(`put("/dev/shm/sparse", "x"), os.truncate("/dev/shm/sparse", 100 << 20)`)
	want := parent.Ask("tree()")
	ref := origin.Prepare(parent.ID)
	parent.Evaluates(`put("/image/changed", "newer")`)

	child := target.Fork(ref, overlaid(image()))
	child.Answers("tree()", want)
	child.Answers(`os.stat("/tmp/twin").st_mtime, os.lseek(held.fileno(), 0, 1), os.listdir("/data")`, "(2.0, 7, [])")

	// A child on the parent's own overlay must not take it back in time.
	origin.Fork(ref, parentsBundle).Answers(`open("/dev/shm/s").read()`, "shm")
	parent.Answers(`open("/image/changed").read()`, "newer")

	// Nor may a later generation, and a plain root is never written to.
	child.Evaluates(`put("/image/kept", "child's")`)
	second, plain := target.Prepare(child.ID), image()
	origin.Fork(second, parentsBundle).Answers(`open("/image/changed").read()`, "newer")
	third := origin.Fork(second, plain)
	third.Answers(`open("/image/changed").read(), os.listdir("/image/gone"), os.stat("/tmp/twin").st_size`, "('image', ['deep'], 3000001)")
	third.Answers(`os.stat("/dev/shm/sparse").st_size >> 20, os.stat("/dev/shm/sparse").st_blocks`, "(100, 8)")

	// The overlay that `fork` makes has no path, and is carried on too.
	child.Evaluates(`__import__("atexit").register(lambda: (print(open("/image/changed").read()), time.sleep(1000)))`)
	fork := target.Start("fork", "--bundle", image().Dir, target.Prepare(child.ID))
	fork.Expect("new")
	var id string
	var all []containerState
	target.Runm("list", "-f", "json").JSON(&all)
	for _, state := range all {
		if state.ID != child.ID {
			id = state.ID
		}
	}
	target.AwaitStatus(id, specs.StateRunning)
	last := target.Fork(target.Prepare(id), overlaid(image()))
	target.AwaitStatus(last.ID, specs.StateRunning)
	if got := target.Runm("exec", last.ID, "ls", "/image").OK(); got != "changed\nkept\nreplaced" {
		t.Errorf("the third generation has %q", got)
	}
}

func TestSetuidFileNeverGetsAnotherOwner(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := node.Warm(b)
	parent.Evaluates(`open("/tmp/f", "w").close(), os.chown("/tmp/f", 5, 5), os.chmod("/tmp/f", 0o4755)`)
	ref := node.Prepare(parent.ID)

	const owner = `os.stat("/tmp/f").st_uid, oct(os.stat("/tmp/f").st_mode)`
	node.Fork(ref, b).Answers(owner, "(5, '0o104755')")
	node.Fork(ref, pythonBundle(t, "holder.py").Edit(withCaps())).Answers(owner, "(0, '0o100755')")
}

func TestAttributesReachTheChild(t *testing.T) {
	node := newNode(t)
	for _, edit := range []func(*specs.Spec){func(*specs.Spec) {}, inUserNamespace} {
		b := pythonBundle(t, "holder.py").LikeDocker().Edit(edit)
		parent := node.Warm(b)
		parent.Evaluates(
			`pack := __import__("struct").pack, os.chdir("/tmp"), os.mkdir("d"), open("d/plain", "w").close(), open("f", "w").write("x" * (1 << 20))`,
			`acl := pack("<I" + "HHi" * 6, 2, 1, 5, -1, 2, 6, 7, 4, 0, -1, 8, 4, 9, 16, 6, -1, 32, 0, -1)`,
			`os.setxattr("f", "security.capability", pack("<5I", 0x2000000, 1 << 13, 0, 0, 0)), os.link("f", "twin")`,
			`os.setxattr("f", "system.posix_acl_access", acl), os.setxattr("d", "system.posix_acl_default", acl)`,
			`attributes := lambda: [(oct(os.stat(p).st_mode), [(a, os.getxattr(p, a) == acl) for a in sorted(os.listxattr(p))]) for p in ("twin", "d", "d/plain")]`,
		)
		var user string
		if tmpfsTakesUserAttributes(t) {
			parent.Evaluates(`os.setxattr("f", "user.note", acl)`)
			user = ", ('user.note', True)"
		}
		child := node.Fork(node.Prepare(parent.ID), b)
		child.Answers(`open("f").read().count("x") >> 20`, "1")
		child.Answers("attributes()",
			"[('0o100560', [('system.posix_acl_access', True)"+user+"]), ('0o40755', [('system.posix_acl_default', True)]), ('0o100644', [])]")
	}
}

// tmpfsTakesUserAttributes is true from Linux 6.6.
func tmpfsTakesUserAttributes(t *testing.T) bool {
	fd, err := unix.MemfdCreate("", unix.MFD_CLOEXEC)
	must(t, err)
	defer unix.Close(fd)
	return unix.Fsetxattr(fd, "user.note", nil, 0) == nil
}

// Large files are copied while the parent runs, and it may write meanwhile in ways
// that change no time.
func TestFilesAreOfTheSameInstantAsMemory(t *testing.T) {
	image := func() *bundle { return overlaid(newBundle(t, "/app/scribbler").LikeDocker()) }
	node := newNode(t)
	parent := node.Warm(image())
	for range 2 {
		ref := node.Prepare(parent.ID)
		if seed := node.AwaitDrained(ref); seed.StoreBytes+seed.HeldBytes != seed.MemoryBytes {
			t.Errorf("the store holds %d bytes of a seed of %d", seed.StoreBytes+seed.HeldBytes, seed.MemoryBytes)
		}
		node.Fork(ref, image()).Do("check")
	}
}

// An entrypoint hands directories to the user that it then becomes.
func TestDirectoriesAtMountsKeepTheirOwners(t *testing.T) {
	image := func() *bundle {
		return overlaid(pythonBundle(t, "holder.py").LikeDocker().Edit(func(s *specs.Spec) {
			s.Mounts = append(s.Mounts, specs.Mount{Destination: "/home/app/db", Type: "tmpfs", Source: "tmpfs", Options: []string{"mode=755"}})
		}))
	}
	node := newNode(t)
	parent := node.Warm(image())
	parent.Evaluates(`dirs := ("/home/app", "/home/app/db"), [(os.chmod(d, 0o700), os.chown(d, 33, 34)) for d in dirs], os.setresuid(33, 33, 33)`)
	private := image().Edit(func(s *specs.Spec) {
		s.Mounts[slices.IndexFunc(s.Mounts, func(m specs.Mount) bool { return m.Destination == "/tmp" })].Options = []string{"mode=711"}
	})
	child := node.Fork(node.Prepare(parent.ID), private)
	child.Answers(`[(oct(s.st_mode), s.st_uid, s.st_gid) for s in map(os.stat, dirs)]`, "[('0o40700', 33, 34), ('0o40700', 33, 34)]")
	child.Answers(`[os.mkdir(d + "/new") for d in dirs], oct(os.stat("/tmp").st_mode)`, "([None, None], '0o40711')")
}
