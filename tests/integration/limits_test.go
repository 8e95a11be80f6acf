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
	const limit = 192 << 20
	status, err := testbed.ReadCounters(fmt.Sprintf("/proc/%d/status", n.DaemonPid()))
	must(n.t, err)
	if peak := status["VmHWM"]; peak == 0 || peak > limit {
		n.t.Errorf("the daemon has had %d bytes, and may have %d", peak, limit)
	}
}

func TestAParentPastALimitIsRefusedByItsName(t *testing.T) {
	for phrase, expression := range map[string]string{
		"there are more than 50000": `[os.mknod(f"/tmp/{i}") for i in range(50001)]`,
		"has more than 4095 bytes":  `os.chdir("/tmp"), [(os.mkdir("d" * 255), os.chdir("d" * 255)) for _ in range(2000)], os.chdir("/")`,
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
