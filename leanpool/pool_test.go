package leanpool_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/leanpool"
)

var all = leanpool.Namespaces{Network: true, IPC: true, UTS: true}

func TestMain(m *testing.M) {
	testbed.Enter()
	m.Run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, size int) *leanpool.Pool {
	pool, err := leanpool.New(leanpool.Config{Name: t.Name(), Size: size, Namespaces: all, Cgroup: true})
	check(t, err)
	t.Cleanup(func() { check(t, pool.Close()) })
	return pool
}

func take(t *testing.T, pool *leanpool.Pool) *leanpool.Shell {
	check(t, testbed.Await(func() error {
		if pool.Ready() == 0 {
			return errors.New("the pool is empty")
		}
		return nil
	}))
	return pool.Take()
}

func exists(path string) bool { return unix.Access(path, unix.F_OK) == nil }

func TestEveryShellIsNew(t *testing.T) {
	pool := open(t, 2)
	var shells []*leanpool.Shell
	seen := map[any]bool{}
	for range 7 {
		shell := take(t, pool)
		shells = append(shells, shell)
		seen[shell.Cgroup.Paths[""]+shell.Cgroup.Paths["pids"]] = true
		for _, f := range shell.Files() {
			var st unix.Stat_t
			check(t, unix.Fstat(int(f.Fd()), &st))
			seen[st.Ino] = true
		}
	}
	if len(seen) != 7*4 {
		t.Errorf("7 shells have %d parts between them", len(seen))
	}

	dirs := shells[0].Cgroup.Paths
	for _, shell := range shells {
		check(t, shell.Close())
	}
	check(t, pool.Close())
	for _, dir := range dirs {
		if parent := filepath.Dir(dir); filepath.Base(parent) != "runm-pool-"+t.Name() || exists(parent) {
			t.Errorf("%s is misnamed, or outlasts the pool", parent)
		}
	}
	if shell := pool.Take(); *shell != (leanpool.Shell{}) {
		t.Errorf("a closed pool gave %+v", shell)
	}
}

func TestSizeZeroIsOff(t *testing.T) {
	if shell := open(t, 0).Take(); *shell != (leanpool.Shell{}) {
		t.Errorf("got %+v", shell)
	}
}

func TestNewRemovesOnlyUnusedLeftovers(t *testing.T) {
	crashed := open(t, 1)
	idle, busy := take(t, crashed), take(t, crashed)
	check(t, crashed.Close())
	for _, dir := range busy.Cgroup.Paths {
		check(t, os.MkdirAll(dir+"/inner", 0o755))
	}

	open(t, 0)
	for controller, dir := range idle.Cgroup.Paths {
		if exists(dir) || !exists(busy.Cgroup.Paths[controller]) {
			t.Errorf("%q: the idle cgroup is there, or the busy one is not", controller)
		}
	}
	check(t, errors.Join(idle.Close(), busy.Close()))
}

func TestFromFiles(t *testing.T) {
	sent, err := leanpool.NewShell(all)
	check(t, err)
	files := sent.Files()
	slices.Reverse(files)
	got, err := leanpool.FromFiles(files)
	check(t, err)
	if *got != *sent {
		t.Errorf("got %+v, want %+v", got, sent)
	}

	for _, path := range []string{os.DevNull, "/proc/self/ns/mnt", "/proc/self/ns/net"} {
		shell, err := leanpool.NewShell(all)
		check(t, err)
		extra, err := os.Open(path)
		check(t, err)
		if _, err := leanpool.FromFiles(append(shell.Files(), extra)); err == nil {
			t.Errorf("a whole shell took %s too", path)
		}
	}
	check(t, got.Close())
}

func TestBadConfig(t *testing.T) {
	for _, config := range []leanpool.Config{{Size: -1}, {Cgroup: true}, {Cgroup: true, Name: "a/../../b"}} {
		if _, err := leanpool.New(config); err == nil {
			t.Errorf("%+v was accepted", config)
		}
	}
}
