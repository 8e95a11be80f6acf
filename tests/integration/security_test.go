package integration

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

// These are promises of docs/security.md.

// Exported returns a seed as a file holds it.
func (n *node) Exported(ref string) string {
	n.t.Helper()
	file := filepath.Join(n.t.TempDir(), "seed")
	n.Runm("seed", "export", ref, file).OK()
	return readFile(n.t, file)
}

func TestChildReachesNeitherItsParentNorASibling(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := node.Asker(pythonBundle(t, "holder.py").LikeDocker(), "web")
	parent.Evaluates(
		`private := mmap.mmap(-1, 1 << 20, mmap.MAP_PRIVATE), shared := mmap.mmap(-1, 1 << 20), [m.write(b"p" * len(m)) for m in (private, shared)]`,
		`open("/dev/shm/f", "w").write("p"), pipe := os.pipe(), server := socket.create_server(("127.0.0.1", 80))`,
		`local := socket.socket(socket.AF_UNIX), local.bind("\0name"), local.listen()`,
		`state := lambda: (set(private[:] + shared[:]), open("/dev/shm/f").read(), select.select([pipe[0], server, local], [], [], 0)[0])`,
		`__import__("atexit").register(lambda: print(os.path.exists(os.environ["RUNM_FORK_SOCKET"])))`,
	)
	ref := node.Prepare(parent.ID)
	child, sibling := node.Fork(ref, b), node.Fork(ref, b)

	child.Answers(`[p for p in os.listdir("/proc") if p.isdigit()]`, "['1']")
	child.Evaluates(
		`at := ctypes.addressof(ctypes.c_char.from_buffer(private)), size := ctypes.c_size_t(len(private)), setattr(libc.mremap, "restype", ctypes.c_void_p)`,
		`shared.seek(0), shared.write(b"c"), open("/dev/shm/f", "w").write("c"), os.write(pipe[1], b"c")`,
		`socket.create_connection(("127.0.0.1", 80)), socket.socket(socket.AF_UNIX).connect("\0name")`,
		`private.seek(0), private.write(b"c"), os.pwrite(os.open("/proc/self/mem", os.O_RDWR), b"c", at + 1)`,
	)
	// It can neither punch a hole in the store, nor see more of it than it was given.
	child.Answers(`libc.madvise(ctypes.c_void_p(at), size, mmap.MADV_REMOVE)`, "-1")
	child.Answers(`set(ctypes.string_at(libc.mremap(ctypes.c_void_p(at), size, ctypes.c_size_t(16 << 20), 1) + (1 << 20), 15 << 20))`, "{0}")

	for _, c := range []*container{parent, sibling, node.Fork(ref, b)} {
		c.Answers("state()", "({112}, 'p', [])")
	}
	// The parent's own configuration does not bring its fork socket.
	wantSame(t, "whether a child has it", node.Runm("fork", ref).OK(), "False")
	parent.CloseStdin()
	parent.Expect("True")
}

func TestPrivilegedParentLendsNoAccess(t *testing.T) {
	dir, data := volume(t, map[string]string{"roots": "root's alone"})
	must(t, os.Chmod(dir, 0o755))
	must(t, os.Chmod(filepath.Join(dir, "roots"), 0o600))
	node := newNode(t)
	privileged := pythonBundle(t, "holder.py").Edit(data, withCaps("CAP_SYS_ADMIN", "CAP_DAC_OVERRIDE", "CAP_NET_BIND_SERVICE"))
	plain := pythonBundle(t, "holder.py").Edit(data, asNobody, withCaps())
	parent := node.Warm(privileged)
	for held, step := range map[string]string{
		`open("/data/roots")`:                     "open /data/roots",
		`socket.create_server(("127.0.0.1", 80))`: "port 80",
		`(f := open("/data/roots", "r+"), setattr(libc.mmap, "restype", ctypes.c_void_p), a := libc.mmap(None, 1, 3, mmap.MAP_SHARED, f.fileno(), None), f.close())`: "open /data/roots",
	} {
		parent.Evaluates("a := None, held := " + held)
		ref := node.Prepare(parent.ID)
		node.Runm("run", "--bundle", plain.Dir, "--fork-from", ref, newID()).Fails(step, "permission denied")
		node.Runm("run", "--bundle", privileged.Dir, "--fork-from", ref, newID()).OK()
		parent.Evaluates("held := None, libc.munmap(ctypes.c_void_p(a), 1)")
	}
}

func TestForkSocketOnlyPreparesItsOwnContainer(t *testing.T) {
	node := newNode(t)
	other := node.Warm(heapBundle(t, 1))
	c := node.Asker(pythonBundle(t, "holder.py").LikeDocker(), "web")
	c.Answers(`os.listdir(dir := os.path.dirname(os.environ["RUNM_FORK_SOCKET"])), os.access(dir, os.W_OK)`, "(['socket'], False)")
	c.Hears(`ask(b'{"op":"list"}\n')`, "takes one line")
	c.Hears(`ask(b'\1\0\0\0\x0d{"Op":"stop"}\n')`, "takes one line")
	c.Hears(fmt.Sprintf(`ask(b'{"op":"prepare","id":"%s","name":"db","scope":"other","replicas":3}\n')`, other.ID), `"role":"parent"`)
	if s := node.Seeds(); len(s) != 1 || s[0].Parent.ID != c.ID || s[0].Name != "web" || s[0].Scope != "default" || s[0].Replicas != 0 {
		t.Errorf("the node has %+v", s)
	}

	node.Prepare(other.ID, "--name", "db", "--scope", "other")
	for _, word := range []string{"db", "other/db", "../other/db"} {
		node.Runm("run", "--bundle", heapBundle(t, 1).Edit(annotated("fork-from", word)).Dir, newID()).Fails("name")
	}
}

func TestLinksLeadNeitherAPrepareNorAForkOutOfTheRoot(t *testing.T) {
	const outsidersText, parentsText = "this is the machine's", "THIS IS THE PARENT'S"
	outside, _ := volume(t, map[string]string{"file": outsidersText})
	image := func() *bundle {
		b := pythonBundle(t, "holder.py").LikeDocker()
		must(t, os.MkdirAll(filepath.Join(b.Root(), "image/absolute"), 0o755))
		return b
	}
	// Here links stand where the parent has directories.
	linked := func() *bundle {
		b := image()
		for name, target := range map[string]string{"image/absolute": outside, "relative": strings.Repeat("../", 12) + outside} {
			must(t, os.RemoveAll(filepath.Join(b.Root(), name)))
			must(t, os.Symlink(target, filepath.Join(b.Root(), name)))
		}
		return b
	}
	node, b := newNode(t), image()
	must(t, os.WriteFile(filepath.Join(b.Root(), "image/absolute/file"), nil, 0o644))
	parent := node.Warm(overlaid(b))
	parent.Evaluates(
		fmt.Sprintf(`outside := %q, secret := %q.upper()`, outside, strings.ToLower(parentsText)),
		`[os.symlink(up + outside + to, f"{dir}/link{len(up + to)}") for dir in ("/tmp", "/image") for up in ("", "../" * 12) for to in ("", "/file")]`,
		`os.mkdir("/relative"), [open(path, "w").write("written") for path in ("/relative/file", "/relative/new", "/image/absolute/new")]`,
	)
	ref := node.Prepare(parent.ID)
	if seed := node.Exported(ref); strings.Contains(seed, outsidersText) || !strings.Contains(seed, parentsText) {
		t.Error("the seed has a file of the machine's, or lacks what its parent knew")
	}
	child := node.Fork(ref, overlaid(linked()))
	child.Answers(`open("/relative/file").read(), os.readlink("/tmp/link0") == outside, os.path.exists("/tmp/link5")`, "('written', True, False)")

	// This file is not among those that a child is given.
	reader := node.Warm(b)
	reader.Evaluates(`held := open("/image/absolute/file", "r+")`)
	node.Runm("run", "--bundle", linked().Dir, "--fork-from", node.Prepare(reader.ID), newID()).Fails("lacks /image/absolute/file")

	if left, _ := os.ReadDir(outside); len(left) != 1 || readFile(t, filepath.Join(outside, "file")) != outsidersText {
		t.Errorf("outside the root there is now %v", left)
	}
}

func TestDryRunFollowsNoLinkToTheMachinesProcesses(t *testing.T) {
	node := newNode(t)
	parent := node.Warm(overlaid(pythonBundle(t, "holder.py").Edit(func(s *specs.Spec) {
		s.Mounts[slices.IndexFunc(s.Mounts, func(m specs.Mount) bool { return m.Destination == "/proc" })].Destination = "/elsewhere"
		s.Root.Readonly, s.Linux.MaskedPaths, s.Linux.ReadonlyPaths = false, nil, nil
	})))
	// Followed from outside the root, this leads to a list that has a process with no parent.
	other := node.Warm(pythonBundle(t, "holder.py"))
	visitor := node.Start("exec", other.ID, "sh", "-c", "echo here; read line")
	visitor.Expect("here")
	defer visitor.CloseStdin()
	parent.Evaluates(fmt.Sprintf(`os.path.isdir("/proc") and os.rmdir("/proc"), os.symlink("/proc/%d/root/proc", "/proc")`, node.State(other.ID).Pid))

	if report := node.Runm("checkpoint", "--remote-prepare", "--dry-run", parent.ID).OK(); strings.Contains(report, "exec") {
		t.Errorf("the report has another container's process:\n%s", report)
	}
}

// spellings returns a key that is given in hex in the forms that a leak would take.
func spellings(t *testing.T, key string) [][]byte {
	raw, err := hex.DecodeString(key)
	if err != nil || len(raw) != 32 {
		t.Fatalf("%q is no key", key)
	}
	return [][]byte{[]byte(key[8:56]), raw, []byte(base64.RawStdEncoding.EncodeToString(raw)[:40]), []byte(strings.Trim(fmt.Sprintf("%d", raw), "[]"))}
}

func TestNoKeyIsLeftWhereOthersCanReadIt(t *testing.T) {
	const name = "a-name-to-look-for"
	nodes := newEtcd(t, testbed.EtcdOptions{}).Nodes(t, 2, "--log-level", "debug", "--metrics", ":9477")
	origin, target, logs := nodes[0], nodes[1], t.TempDir()
	var said strings.Builder
	logging := []string{"--debug", "--log", filepath.Join(logs, "runm.log")}
	runm := func(n *node, args ...string) result {
		r := n.Runm(slices.Concat(logging, args)...)
		said.WriteString(r.Stdout + r.Stderr)
		return r
	}

	parent := origin.Run(pythonBundle(t, "asker.py").Edit(annotated("fork-seed", "own")))
	own := parent.ForkAnswer().Ref
	ref := origin.Prepare(parent.ID, "--name", name, "--replicas", "1")
	origin.AwaitReplicas(ref, 1, nodes)
	b := newBundle(t, "true").Edit(annotated("fork-from", ref), func(s *specs.Spec) {
		hook := []specs.Hook{{Path: "/bin/sh", Args: []string{"sh", "-c", "exec /bin/cat >>" + filepath.Join(logs, "hooks")}}}
		s.Hooks = &specs.Hooks{CreateRuntime: hook, Poststart: hook, Poststop: hook}
	})
	child := target.Run(b)
	target.AwaitStatus(child.ID, specs.StateRunning)
	later := target.Prepare(child.ID)
	restarts["killed"](target)
	for _, args := range [][]string{
		{"run", "--bundle", b.Dir, newID()}, {"fork", "--bundle", b.Dir, own}, {"fork", later}, {"state", child.ID}, {"list", "-f", "json"},
		{"seed", "inspect", ref}, {"seed", "list", "-f", "json"}, {"node", "list", "-f", "json"}, {"seed", "renew", ref},
		{"seed", "export", own, filepath.Join(logs, "seed")}, {"daemon", "--reload"}, {"seed", "reclaim", own},
	} {
		runm(target, args...).OK()
	}
	for _, args := range [][]string{
		{"fork", own}, {"fork", ref[:len(ref)-1]}, {"fork", ref[3:]}, {"fork", "--bundle", ref, ref}, {"fork", "--scope", ref, name},
		{"run", "--bundle", b.Dir, ref}, {"checkpoint", "--remote-prepare", "--name", ref, child.ID}, {"checkpoint", "--remote-prepare", ref},
		{"seed", "import", ref}, {"seed", "export", name, ref}, {"seed", "inspect", ref[len(ref)-64:]}, {"daemon", "--key-file", ref},
	} {
		runm(target, args...).Fails()
	}
	for _, n := range nodes {
		_, figures := get(t, "http://"+strings.Replace(n.Addr, ":7477", ":9477", 1)+"/metrics")
		if strings.Contains(figures, name) || strings.Contains(figures, parent.ID+`"`) {
			t.Errorf("the metrics have a name or an id:\n%s", figures)
		}
		said.WriteString(figures)
	}

	keyFile, err := cluster.Key()
	must(t, err)
	secrets := spellings(t, regexp.MustCompile("[0-9a-f]{64}").FindString(readFile(t, keyFile)))
	for _, word := range []string{own, ref, later} {
		secrets = append(secrets, spellings(t, word[len(word)-64:])...)
	}
	hasKey := func(data []byte) bool {
		return slices.ContainsFunc(secrets, func(secret []byte) bool { return bytes.Contains(data, secret) })
	}
	for line := range strings.Lines(said.String() + child.Stderr() + parent.Stderr()) {
		if hasKey([]byte(line)) {
			t.Errorf("a key is shown: %s", line)
		}
	}

	// A node's home has its directory, its log and its containers' state.
	places, err := filepath.Glob(filepath.Join(testbed.Scratch(), "etcd*/*/member/wal/*.wal"))
	must(t, err)
	var withKey, withName []string
	for _, top := range append(places, filepath.Dir(origin.Dir), filepath.Dir(target.Dir), logs, keyFile) {
		must(t, filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() {
				return err
			}
			data := bytes.TrimRight([]byte(readFile(t, path)), "\x00")
			if bytes.Contains(data, []byte(name)) {
				withName = append(withName, filepath.Ext(path))
			}
			if info, err := entry.Info(); err == nil && hasKey(data) {
				withKey = append(withKey, fmt.Sprint(path, " ", info.Mode()))
			}
			return nil
		}))
	}
	want := []string{filepath.Join(target.Root, child.ID, "config.json") + " -rw-------", keyFile + " -rw-------"}
	if !slices.Equal(withKey, want) || !slices.Contains(withName, ".wal") {
		t.Errorf("keys are in %q, want %q; the name is in %q, which should include etcd's log", withKey, want, withName)
	}
}

func TestNamesAndIDsStayText(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	parent := node.Warm(b)
	ref := node.Prepare(parent.ID)
	node.AwaitDrained(ref)
	nothingLeft := snapshot(t, node)
	for _, word := range []string{"..", "../x", "a/b", "a\nb", `a"} 1`, "a\x1b[2J"} {
		node.Runm("checkpoint", "--remote-prepare", "--name", word, parent.ID).Fails("name")
		node.Runm("checkpoint", "--remote-prepare", "--name", "web", "--scope", word, parent.ID).Fails("scope")
		node.Runm("run", "--bundle", b.Dir, "--fork-from", ref, word).Fails("invalid container ID")
	}
	nothingLeft()
	if seeds := node.Seeds(); len(seeds) != 1 {
		t.Errorf("the node has %+v", seeds)
	}

	// A container chooses the names of its processes, and an operator's terminal shows them.
	parent.Evaluates(`libc.prctl(15, b"a\x1b[2Jb"), raw := socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, 4)`)
	node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("(a?[2Jb)")
	node.Runm("checkpoint", "--remote-prepare", "--dry-run", parent.ID).Lists("(a?[2Jb)")
}

func TestNodesDirectoryMustBeRootsAlone(t *testing.T) {
	node := newBareNode(t)
	must(t, os.Mkdir(node.Dir, 0o700))
	for owner, mode := range map[int]uint32{0: 0o1777, rootlessUser: 0o700} {
		must(t, os.Chown(node.Dir, owner, 0))
		must(t, unix.Chmod(node.Dir, mode))
		node.Runm("daemon").Fails("others than root can write")
		node.Runm("fork", "web").Fails("others than root can write")
	}
	if made, _ := os.ReadDir(node.Dir); len(made) > 0 {
		t.Errorf("it has made %v there", made)
	}
}
