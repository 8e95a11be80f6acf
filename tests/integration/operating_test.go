package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

func TestExportedSeedOutlivesItsCluster(t *testing.T) {
	origin, middle, b := newNode(t), newNode(t), heapBundle(t, 8)
	child := middle.Fork(origin.Prepare(origin.Warm(b).ID), b)
	child.Do("fill 2 100 10")
	ref, file := middle.Prepare(child.ID, "--ttl", "48h"), filepath.Join(t.TempDir(), "web.seed")
	if r := origin.Runm("seed", "export", ref, file); r.OK()+r.Stderr != "" {
		t.Errorf("with no terminal, it printed %q", r.Stdout+r.Stderr)
	}
	if info, err := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 || strings.Contains(readFile(t, file), ref[len(ref)-64:]) {
		t.Errorf("the file is %v (%v), or holds the key", info, err)
	}
	origin.StopDaemon()
	middle.StopDaemon()

	later := newForeignNode(t)
	master, slave := openTerminal(t)
	cmd := exec.Command("sh", append([]string{"-c", `exec "$@" 2>&3`, "sh"}, later.Command("seed", "import", "--name", "web", file).Args...)...)
	cmd.ExtraFiles = []*os.File{slave}
	imported := startCommand(t, later, cmd).ReadLine()
	awaitOnTerminal(t, master, "(100%)\x1b[K")
	later.Fork(imported, b).Do("check 1 0 100", "check 2 100 10", "check 1 110 1900")
	restarts["killed"](later)
	later.Fork("web", b).Do("check 2 100 10", "check 1 110 1900")
	later.Runm("fork", "web").Fails("--bundle")

	whole := readFile(t, file)
	for want, contents := range map[string]string{
		"truncated": whole[:len(whole)/2],
		"corrupt":   whole[:len(whole)/2] + "damage" + whole[len(whole)/2+6:],
		"version 2": strings.Replace(whole, "runm-seed\n\x00\x01", "runm-seed\n\x00\x02", 1),
		"empty":     "",
	} {
		must(t, os.WriteFile(file, []byte(contents), 0o600))
		later.Runm("seed", "import", file).Fails(file, want)
	}
	later.Runm("seed", "import", filepath.Dir(file)).Fails("is a directory")
	later.Runm("seed", "export", "web", "/dev/full").Fails("no space")
	later.Runm("seed", "export", "other", file+"2").Fails("no such name")
	if left, _ := os.ReadDir(filepath.Dir(file)); len(left) != 1 || len(later.Seeds()) != 1 {
		t.Errorf("the failures have left %v, and the seeds %+v", left, later.Seeds())
	}
}

func get(t *testing.T, url string) (int, string) {
	t.Helper()
	reply, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get(url)
	must(t, err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	must(t, err)
	return reply.StatusCode, string(body)
}

func TestDaemonIsConfiguredByAFileAndCanBeWatched(t *testing.T) {
	origin, node, b := newNode(t), newBareNode(t), heapBundle(t, 8)
	file, addr := filepath.Join(t.TempDir(), "daemon.toml"), strings.Replace(node.Addr, ":7477", ":9477", 1)
	must(t, os.WriteFile(file, fmt.Appendf(nil, "metrics = %q\nlog-format = \"json\"\npool-size = 9\ncache-size = \"1GiB\"\n", addr), 0o600))
	node.StartDaemon("--config", file, "--pool-size", "3")
	ref := origin.Prepare(origin.Warm(b).ID)
	node.Runm("fork", "--count", "2", "--bundle", b.Dir, ref).OK()
	node.Runm("fork", "nothing").Fails("no such name")

	_, text := get(t, "http://"+addr+"/metrics")
	figures := make(map[string]float64)
	for line := range strings.Lines(text) {
		var name string
		var value float64
		if _, err := fmt.Sscan(line, &name, &value); err == nil {
			figures[name] = value
		}
	}
	for name, want := range map[string]float64{
		"runm_fork_duration_seconds_count": 2, "runm_fork_failures_total": 1, "runm_pool_size": 3, "runm_cache_budget_bytes": 1 << 30,
		`runm_seeds{role="cache"}`: 1, "runm_fetched_bytes_total": float64(node.Inspect(ref).FetchedBytes), "runm_faults_total": float64(node.Inspect(ref).Faults),
	} {
		if figures[name] != want || want == 0 {
			t.Errorf("%s is %v, want %v", name, figures[name], want)
		}
	}
	for _, want := range []int{http.StatusOK, http.StatusServiceUnavailable} {
		if code, body := get(t, "http://"+addr+"/healthz"); code != want {
			t.Errorf("its health is %d: %s", code, body)
		}
		node.Runm("node", "drain").OK()
	}
	for line := range strings.Lines(node.DaemonLog()) {
		if !json.Valid([]byte(line)) || strings.Contains(line+text, ref[len(ref)-64:]) {
			t.Errorf("it logged %q", line)
		}
	}
	newBareNode(t).Runm("daemon", "--config", file+"x").Fails("no such file")
}

func TestKeyIsRotatedWithNoDowntime(t *testing.T) {
	key, err := cluster.NewKey()
	must(t, err)
	stale := key + ".old"
	must(t, os.WriteFile(stale, []byte(readFile(t, key)), 0o600))
	e := newEtcd(t, testbed.EtcdOptions{})
	nodes, b := e.Nodes(t, 2, "--key-file", key), heapBundle(t, 32)
	origin, target := nodes[0], nodes[1]
	parent := origin.Warm(b)
	ref := origin.Prepare(parent.ID, "--name", "web")
	child, page := target.Fork("web", b), 0
	before := target.Members()[target.Name].Keys

	for _, step := range []string{"add", "promote", "retire"} {
		origin.Runm("keygen", "--rotate", step, key).OK()
		for _, n := range nodes {
			n.Runm("daemon", "--reload").OK()
			child.Do(fmt.Sprint("check 1 ", page, " 1"))
			page += 1000
			target.Runm("fork", "--bundle", b.Dir, origin.Prepare(parent.ID)).OK()
			target.Fork("web", b).Do("check 1 0 1")
		}
	}
	if after := target.Members()[target.Name].Keys; len(after) != 1 || after[0] == before[0] {
		t.Errorf("the keys were %q, and are %q", before, after)
	}
	child.Do("check 1")
	e.Nodes(t, 1, "--key-file", key)[0].Fork("web", b).Do("check 1")
	e.Nodes(t, 1, "--key-file", stale)[0].Runm("fork", "--bundle", b.Dir, ref).Fails("wrong cluster key")
}
