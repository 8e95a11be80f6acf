package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

func familyBundle(t *testing.T) *bundle { return pythonBundle(t, "family.py", "family").LikeDocker() }

func TestTreesFork(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	nothingLeft := snapshot(t, origin, target)
	parent := origin.Warm(familyBundle(t))
	tree := parent.Ask("init tree()")
	ref := origin.Prepare(parent.ID)
	parent.Answers("worker shared.write(b'later'), os.pwrite(memfd, b'x', 0), os.pwrite(deleted, b'xxxx', 0)", "(5, 1, 4)")

	// What one child does, the next must not see.
	for _, node := range []*node{origin, target, target} {
		child := node.Fork(ref, familyBundle(t))
		for _, step := range [][2]string{
			{"init tree()", tree},
			{"init signal.sigpending()", "set()"},
			{"init [os.waitpid(pid, 0)[1] for pid in zombies]", "[1792, 15]"},
			{"init bytes(private[:8])", "b'initinit'"},
			{"worker bytes(private[:8]), private.count(b'init')", "(b'workinit', 262143)"},

			{"daemon shared.read(5), shared.write(b'!'), shared.__setitem__(-1, 9)", "(b'hello', 1, None)"},
			{"early shared[:6], shared[-1]", "(b'hello!', 9)"},
			{"job view.write(b'ab'), os.lseek(memfd, 0, os.SEEK_CUR), fcntl.fcntl(memfd, fcntl.F_GET_SEALS)", "(2, 10, 4)"},
			{"init os.pread(memfd, 20, 0), os.readlink(f'/proc/self/fd/{memfd}')", "(b'ab23456789', '/memfd:notes (deleted)')"},
			{"leader os.read(deleted, 2), os.fstat(deleted).st_nlink, oct(os.fstat(deleted).st_mode)", "(b'bc', 0, '0o100640')"},
			{"worker os.read(deleted, 9)", "b'defgh'"},
			{"worker libc.sem_trywait(semaphore)", "0"},
			{"init libc.sem_trywait(ctypes.c_void_p(libc.sem_open(b'/family', 0))), libc.sem_trywait(semaphore)", "(0, -1)"},

			{"daemon len(poller.poll(0)), os.read(pipe[0], 99), os.write(pipe[1], b'more')", "(1, b'buffered', 4)"},
			{"job poller.unregister(pipe[0])", "None"},
			{"init poller.poll(0), os.read(pipe[0], 99)", "([], b'more')"},
		} {
			child.Answers(step[0], step[1])
		}
		child.Send("daemon os.write(1, b'from the daemon\\n')")
		child.Expect("from the daemon")
		child.Expect("16")
		child.CloseStdin()
		child.ExpectExit(0)
	}

	origin.AwaitDrained(ref)
	parent.Answers("init tree()", tree)
	eventually(t, func() error {
		const shadows = "init sum('shadow' in open(f'/proc/{p}/comm').read() for p in os.listdir('/proc') if p.isdigit())"
		if n := parent.Ask(shadows); n != "0" {
			return fmt.Errorf("the parent still has %s shadows", n)
		}
		return nil
	})
	parent.Answers("init signal.sigpending(), os.read(pipe[0], 99)", "(set(), b'buffered')")
	parent.CloseStdin()
	parent.ExpectExit(0)
	origin.Runm("seed", "reclaim", ref).OK()
	nothingLeft()
}

func TestPagesThatProcessesShareAreStoredOnce(t *testing.T) {
	const size = 32 << 20
	origin, target := newNode(t), newNode(t)
	parent := origin.Warm(familyBundle(t))
	before := origin.Inspect(origin.Prepare(parent.ID)).MemoryBytes
	parent.Answers(fmt.Sprintf("init private.extend(os.urandom(%d)), bool(fork(member('a'))), bool(fork(member('b')))", size), "(None, True, True)")
	parent.Answers("a private.__setitem__(slice(9 << 20, 10 << 20), bytes(1 << 20))", "None")
	sums := make(map[string]string)
	for _, name := range []string{"init", "a", "b"} {
		question := name + " __import__('zlib').crc32(private)"
		sums[question] = parent.Ask(question)
	}
	ref := origin.Prepare(parent.ID)
	if grown := origin.Inspect(ref).MemoryBytes - before; grown < size || grown > 2*size {
		t.Errorf("%d bytes in three processes take %d", size, grown)
	}

	child := target.Fork(ref, familyBundle(t))
	child.Answers("b 1", "1")
	for _, c := range []*container{origin.Fork(target.Prepare(child.ID), familyBundle(t)), child} {
		for question, sum := range sums {
			c.Answers(question, sum)
		}
	}
}

func TestChildThatHasForkedIsPreparedInTurn(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	child := target.Fork(origin.Prepare(origin.Warm(familyBundle(t)).ID), familyBundle(t))
	child.Answers("init bool(fork(member('late')))", "True")
	// Each has now changed, or discarded, other pages of the seed.
	child.Answers("late private.__setitem__(slice(-4, None), b'late'), shared.write(b'HE')", "(None, 2)")
	const page = "(ctypes.addressof(ctypes.c_char.from_buffer(private)) + 8192) & ~4095"
	child.Answers("init libc.madvise(ctypes.c_void_p("+page+"), 4096, mmap.MADV_DONTNEED)", "0")
	tree := child.Ask("init tree()")

	grandchild := origin.Fork(target.Prepare(child.ID), familyBundle(t))
	grandchild.Answers("init tree()", tree)
	const look = " bytes(private[:4] + private[-4:]), private.count(0), shared[:5]"
	grandchild.Answers("init"+look, "(b'initinit', 4096, b'HEllo')")
	grandchild.Answers("late"+look, "(b'initlate', 0, b'HEllo')")
	grandchild.Answers("worker"+look, "(b'workinit', 0, b'HEllo')")
}

func TestTreeIsPreparedWhileProcessesComeAndGo(t *testing.T) {
	node := newNode(t)
	b := pythonBundle(t, "family.py", "churn")
	parent := node.Warm(b)
	// An orphan ends with 0, as a shadow does. A loop ends only if a command fails.
	const failures = "init [s for _, s in iter(lambda: os.waitpid(-1, os.WNOHANG), (0, 0)) if s]"
	for i := range 12 {
		ref := node.Prepare(parent.ID)
		parent.Answers(failures, "[]")
		if i%3 == 0 {
			child := node.Fork(ref, b)
			child.Answers("init (before := fork(), [time.sleep(0.01) for _ in iter(lambda: fork() > before + 50, True)]) and 0", "0")
			child.Answers(failures, "[]")
			child.CloseStdin()
			child.ExpectExit(0)
		}
	}
}

func TestSubprocessThatCannotBeForkedIsNamed(t *testing.T) {
	node := newNode(t)
	parent := node.Warm(familyBundle(t).Edit(func(s *specs.Spec) { s.Linux.Seccomp = nil }))
	pid := parent.Ask("job os.getpid()")
	prepare := func() result { return node.Runm("checkpoint", "--remote-prepare", parent.ID) }

	parent.Answers("init os.kill("+pid+", signal.SIGSTOP), bool(os.waitid(os.P_PID, "+pid+", os.WSTOPPED))", "(None, True)")
	prepare().Fails("process "+pid+" (python3)", "SIGCONT")
	parent.Answers("init os.kill("+pid+", signal.SIGCONT)", "None")

	parent.Answers("job libc.unshare(0x10000000)", "0")
	r := prepare()
	r.Fails("process " + pid + " (python3) has a user namespace of its own")
	if strings.Contains(r.Stderr, "process 1 ") {
		t.Errorf("init is blamed: %s", r.Stderr)
	}
	parent.Answers("worker 6 * 7", "42")
}

func TestNamespacesThatAProgramMadeAreRefused(t *testing.T) {
	node := newNode(t)
	for action, want := range map[string]string{
		`libc.unshare(0x10000000)`:                    "has a user namespace of its own",
		`libc.unshare(0x20000000)`:                    "has a pid_for_children namespace of its own",
		`libc.unshare(0x80)`:                          "has a time_for_children namespace of its own",
		`in_thread(lambda: libc.unshare(0x40000000))`: "has a thread with a net namespace of its own",
	} {
		parent := node.Warm(pythonBundle(t, "holder.py").Edit(withCaps("CAP_SYS_ADMIN")))
		parent.Evaluates(action)
		node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("process 1 (python3) " + want)
		parent.Answers("6 * 7", "42")
	}
}
