package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

// underMemoryCap requires that the daemon's peak has stayed low, whatever it was asked.
func (n *node) underMemoryCap() {
	n.t.Helper()
	limit := int64(192 << 20)
	if racing { // The detector keeps a record of each word, at twice its size or more.
		limit *= 3
	}
	status, err := testbed.ReadCounters(fmt.Sprintf("/proc/%d/status", n.DaemonPid()))
	must(n.t, err)
	if peak := status["VmHWM"]; peak == 0 || peak > limit {
		n.t.Errorf("the daemon has had %d bytes, and may have %d", peak, limit)
	}
}

func TestAParentPastALimitIsRefusedByItsName(t *testing.T) {
	for phrase, expression := range map[string]string{
		"there are more than 50000":      `[os.mknod(f"/tmp/{i}") for i in range(50001)]`,
		"has more than 4095 bytes":       `os.chdir("/tmp"), [(os.mkdir("d" * 255), os.chdir("d" * 255)) for _ in range(2000)], os.chdir("/")`,
		"more than 4096 pending signals": `signal.pthread_sigmask(signal.SIG_BLOCK, [40]), [os.kill(1, 40) for _ in range(4097)]`,
		"libcrypto more than 256 times": `f := open("/tmp/libcrypto.so", "w+b"), f.truncate(1),` +
			` maps := [mmap.mmap(f.fileno(), 1, mmap.MAP_PRIVATE) for _ in range(257)]`,
	} {
		t.Run(phrase, func(t *testing.T) {
			node := newNode(t)
			parent := node.Warm(pythonBundle(t, "holder.py"))
			parent.Evaluates(expression)
			node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails(phrase)
			node.underMemoryCap()
			parent.Answers("1 + 1", "2")
		})
	}
}

func TestAFileWithNoEndIsRefusedAtItsLimit(t *testing.T) {
	const phrase = "over the limit of 16777216 bytes"
	node, endless := newNode(t), t.TempDir()
	must(t, os.Symlink("/dev/zero", filepath.Join(endless, "config.json")))
	parent := node.Warm(pythonBundle(t, "holder.py"))
	ref := node.Prepare(parent.ID)

	node.Runm("run", "--bundle", endless, newID()).Fails(phrase)
	node.Runm("fork", "--bundle", endless, ref).Fails(phrase)
	node.Runm("exec", "--process", "/dev/zero", parent.ID).Fails(phrase)
	node.Runm("update", "--resources", "/dev/zero", parent.ID).Fails(phrase)
	node.Runm("seed", "import", "/dev/zero").Fails("not an exported seed")
	node.underMemoryCap()

	bare := newBareNode(t)
	bare.Runm("daemon", "--config", "/dev/zero").Fails("over the limit of 65536 bytes")
	bare.Runm("daemon", "--key-file", "/dev/zero").Fails("over 4096 bytes")
}

// So many are read in bulk.
func TestManyWatchedSocketsFork(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	parent := node.Warm(b)
	parent.Evaluates(
		`pairs := [socket.socketpair() for _ in range(200)], server := socket.create_server("/tmp/s", family=socket.AF_UNIX)`,
		`e := select.epoll(), [(e.register(b, select.EPOLLIN), a.send(b"%d" % i)) for i, (a, b) in enumerate(pairs)]`,
		`pairs[-1][0].shutdown(socket.SHUT_WR)`,
	)
	child := node.Fork(node.Prepare(parent.ID), b)
	child.Answers(`len(e.poll(0)), all(b.recv(9) == b"%d" % i for i, (_, b) in enumerate(pairs)), pairs[-1][1].recv(1)`, "(200, True, b'')")
	child.Answers(`pairs[150][1].send(b"x"), pairs[150][0].recv(1), socket.socket(socket.AF_UNIX).connect("/tmp/s")`, "(1, b'x', None)")

	// A watch outlasts its number, though another socket takes that.
	parent.Evaluates(`kept := pairs[0][1].dup(), os.dup2(server.fileno(), pairs[0][1].fileno())`)
	node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("watches a file which is no longer fd")
}
