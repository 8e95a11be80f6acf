package integration

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

func TestWhatOnlyAColdStartCanHaveIsRefused(t *testing.T) {
	node := newNode(t)
	b := newBundle(t, "sh").Edit(annotated("fork-seed", "web"))
	parent := node.Run(b)
	wantSame(t, "answer", parent.Ask("warm=yes; echo set"), "set")
	node.Prepare(parent.ID, "--name", "web")

	// run offers the container a pipe with a word in it, as descriptor 3.
	run := func(env string, flags ...string) *process {
		r, w, err := os.Pipe()
		must(t, err)
		defer r.Close()
		_, err = w.WriteString("passed")
		must(t, err)
		must(t, w.Close())
		runm := node.Command(append([]string{"run", "--bundle", b.Dir, newID()}, flags...)...)
		cmd := exec.Command("sh", slices.Concat([]string{"-c", env + ` exec "$@"`, "sh"}, runm.Args)...)
		cmd.ExtraFiles = []*os.File{r}
		return startCommand(t, node, cmd)
	}
	for cause, start := range map[string]func() *process{
		"--preserve-fds": func() *process { return run("", "--preserve-fds", "1") },
		"LISTEN_FDS":     func() *process { return run("LISTEN_PID=$$ LISTEN_FDS=1") },
	} {
		b.Edit(annotated("fork-from", "web"))
		refused := start()
		refused.ExpectExit(1)

		b.Edit(annotated("fork-auto", "web"))
		cold := start()
		wantSame(t, "what a cold start has", cold.Ask("echo $warm $(cat <&3)"), "passed")
		for what, p := range map[string]*process{"cannot fork from web": refused, "starts cold": cold} {
			if log := p.Stderr(); !strings.Contains(log, what) || !strings.Contains(log, cause) {
				t.Errorf("with %s it logged %q", cause, log)
			}
		}
	}

	b.Edit(annotated("fork-from", "web"), func(s *specs.Spec) {
		s.Linux.Seccomp = &specs.LinuxSeccomp{
			DefaultAction: specs.ActAllow, ListenerPath: "/absent",
			Syscalls: []specs.LinuxSyscall{{Names: []string{"mkdir"}, Action: specs.ActNotify}},
		}
	})
	nothingLeft := snapshot(t, node)
	node.Runm("run", "--bundle", b.Dir, newID()).Fails("SCMP_ACT_NOTIFY", "start the container cold")
	node.Runm("fork", "--bundle", b.Dir, "web").Fails("SCMP_ACT_NOTIFY", "start the container cold")
	nothingLeft()
}

// A terminal is sent only once, so a fork that can't work must not be begun.
func TestForkAutoWithATerminalStartsColdWhereNoChildCanRun(t *testing.T) {
	node, b := newNode(t), newBundle(t, "sh")
	parent := node.Run(b)
	wantSame(t, "answer", parent.Ask("echo up"), "up")
	node.Prepare(parent.ID, "--name", "web")

	b.Edit(annotated("fork-auto", "web"), withTerminal, func(s *specs.Spec) {
		s.Linux.Namespaces = slices.DeleteFunc(s.Linux.Namespaces, func(ns specs.LinuxNamespace) bool { return ns.Type == specs.PIDNamespace })
	})
	socket, _ := fileSocket(t)
	if c := node.Create(b, "--console-socket", socket); node.State(c.ID).Fork != nil || !strings.Contains(c.Stderr(), "init is PID 1") {
		t.Errorf("it is %+v, and logged %q", node.State(c.ID), c.Stderr())
	}
}

func TestRestoreRefusesEachAnnotation(t *testing.T) {
	node := newBareNode(t)
	for _, key := range []string{"fork-from", "fork-seed", "fork-auto"} {
		b := newBundle(t, "sh").Edit(annotated(key, "web"))
		node.Runm("restore", "--bundle", b.Dir, newID()).Fails("cannot restore", key, "remove the annotation")
	}
}
