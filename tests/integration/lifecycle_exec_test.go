package integration

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

func TestLifecycleExecFlags(t *testing.T) {
	node := newBareNode(t)
	id := runSh(t, node).ID
	for _, c := range []struct{ flags, command, want string }{
		{"", "hostname", "testbed"},
		{"", "-- echo -h --env", "-h --env"},
		{"--cwd /tmp", "pwd", "/tmp"},
		{"-e A=b,c -e D=e", "printenv A D LANG", "b,c\ne\nC.UTF-8"},
		{"-u 1000:100 -g 7 -g 8", "id", "uid=1000 gid=100 groups=100,7,8"},
		{"--cap CAP_CHOWN", "grep -E Cap(Inh|Eff) /proc/self/status", "CapInh:\t0000000000000000\nCapEff:\t0000000020000421"},
		{"--no-new-privs=false", "grep NoNewPrivs /proc/self/status", "NoNewPrivs:\t0"},
	} {
		args := slices.Concat([]string{"exec"}, strings.Fields(c.flags), []string{id}, strings.Fields(c.command))
		wantSame(t, strings.Join(args, " "), node.Runm(args...).OK(), c.want)
	}

	file := filepath.Join(t.TempDir(), "process.json")
	must(t, os.WriteFile(file, []byte(`{"args": ["/usr/bin/pwd"], "cwd": "/usr"}`), 0o600))
	wantSame(t, "directory", node.Runm("exec", "--process", file, id).OK(), "/usr")
}

func TestLifecycleExecExitCodes(t *testing.T) {
	node := newBareNode(t)
	id := runSh(t, node).ID
	wantSame(t, "exit code", node.Runm("exec", id, "sh", "-c", "exit 42").Code, 42)
	for phrase, args := range map[string][]string{
		"executable file not found": {id, "missing"},
		"container does not exist":  {"missing", "true"},
		"exec args cannot be empty": {id},
		"bad uid":                   {"--user", "4294967296", id, "true"},
		"bad sub cgroup path":       {"--cgroup", "..", id, "true"},
		"open /missing/":            {"--pid-file", "/missing/pid", id, "sleep", "1000"},
	} {
		r := node.Runm(append([]string{"exec"}, args...)...)
		r.Fails("exec failed", phrase)
		wantSame(t, "exit code", r.Code, 255)
	}
	wantSame(t, "processes", node.Runm("ps", "-f", "json", id).OK(), "["+strconv.Itoa(node.State(id).Pid)+"]")
}

func TestLifecycleExecForwardsStdinAndSignals(t *testing.T) {
	node := newBareNode(t)
	p := node.Start("exec", runSh(t, node).ID, "cat")
	wantSame(t, "echo", p.Ask("hello"), "hello")
	must(t, p.Signal(syscall.SIGTERM))
	p.ExpectExit(128 + int(syscall.SIGTERM))
}

func TestLifecyclePsShowsADetachedExec(t *testing.T) {
	node := newBareNode(t)
	id := runSh(t, node).ID
	pidFile := filepath.Join(t.TempDir(), "pid")
	node.Runm("exec", "--detach", "--pid-file", pidFile, id, "sleep", "1000").OK()

	got := strings.Fields(node.Runm("ps", id, "-e", "-o", "pid").OK())
	wantSame(t, "ps", strings.Join(got, " "), "PID "+strconv.Itoa(node.State(id).Pid)+" "+fileText(t, pidFile))
}
