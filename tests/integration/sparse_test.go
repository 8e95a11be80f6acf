package integration

import (
	"testing"

	"github.com/opencontainers/runc/libcontainer/system/kernelversion"
)

func linuxAtLeast(t *testing.T, major, minor uint64) bool {
	t.Helper()
	is, err := kernelversion.GreaterEqualThan(kernelversion.KernelVersion{Kernel: major, Major: minor})
	must(t, err)
	return is
}

func TestReservationsAndGuardsFork(t *testing.T) {
	// An older kernel takes seconds to tell that a terabyte is empty.
	size := "1"
	if linuxAtLeast(t, 6, 7) {
		size = "24"
	}
	generations(t, newBundle(t, "/app/sparse", size), "check", "use")
}

func TestGuardInSharedMemoryIsRefused(t *testing.T) {
	if !linuxAtLeast(t, 6, 15) {
		t.Skip("shared memory can have guards since Linux 6.15")
	}
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py"))
	parent.Evaluates(`(shared := mmap.mmap(-1, 8192)).madvise(102, 0, 4096)`)
	node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("MADV_GUARD_INSTALL")
}
