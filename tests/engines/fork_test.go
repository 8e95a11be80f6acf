//go:build engines

package engines

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAWarmServerForks(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		name := unique("seed")
		parent := warm(t, e, "warm")
		parent.prepare(t, name)
		parent.get(t, "/remember/later")

		child := start(t, e, "fork-from="+name)
		equal(t, "way", child.state(t).Fork.Way, "lean")
		if child.address == parent.address {
			t.Errorf("both have the address %s", child.address)
		}
		equallyConfined(t, parent, child)
		logApart(t, e, parent, child)
		obeys(t, e, child, "warm", "warm")
		answers(t, parent, "later")

		// The seed outlives its parent.
		equal(t, "the parent's exit code", e.stop(t, parent), terminated)
		e.remove(t, parent)
		answers(t, start(t, e, "fork-from="+name), "warm")
	})
}

func equallyConfined(t *testing.T, parent, child *container) {
	t.Helper()
	cold, forked := parent.state(t).Pid, child.state(t).Pid
	const filtered = "2"
	equal(t, "the parent's seccomp mode", status(t, cold, "Seccomp"), filtered)
	for _, field := range []string{"Seccomp", "NoNewPrivs", "CapInh", "CapPrm", "CapEff", "CapBnd", "CapAmb", "Uid", "Gid", "Groups"} {
		equal(t, "the child's "+field, status(t, forked, field), status(t, cold, field))
	}
}

func logApart(t *testing.T, e engine, parent, child *container) {
	t.Helper()
	child.get(t, "/to-child")
	parent.get(t, "/to-parent")
	if log := awaitText(t, "/to-parent", func() string { return e.logs(t, parent) }); strings.Contains(log, "/to-child") {
		t.Errorf("the child wrote to the parent's log: %q", log)
	}
	log := awaitText(t, "/to-child", func() string { return e.logs(t, child) })
	if strings.Contains(log, "/to-parent") || strings.Contains(log, "started cold") {
		t.Errorf("the child's log has lines of another's: %q", log)
	}
}

func TestAServerUnderDockersInitForks(t *testing.T) {
	e, name := startDocker(t, "runm", dockerRoot), unique("seed")
	e.flags = []string{"--init"}
	warm(t, e, "warm").prepare(t, name)
	child := start(t, e, "fork-from="+name)
	equal(t, "its init", status(t, child.state(t).Pid, "Name"), "docker-init")
	equal(t, "way", child.state(t).Fork.Way, "lean")
	obeys(t, e, child, "warm", "warm")
}

func TestTheFastPathLeavesAnEnginesParentAlone(t *testing.T) {
	check := func(t *testing.T, e engine) {
		parent := warm(t, e, "warm")
		ref := parent.prepare(t, unique("seed"))
		forker := runm.serve(t, "fork", ref)
		defer forker.finish(t)
		awaitText(t, "running", func() string { return runm.run(t, "list") })
		answers(t, parent, "warm")

		runm.run(t, "kill", runm.run(t, "list", "--quiet"), "TERM")
		awaitText(t, "exited with status", forker.text)
		obeys(t, e, parent, "warm", "nothing")
		_, err := runm.try(t, "fork", ref)
		refused(t, err, "the parent's root has gone")
	}
	t.Run("docker", func(t *testing.T) { check(t, startDocker(t, "runm", dockerRoot)) })
	t.Run("nerdctl", func(t *testing.T) { check(t, startNerdctl(t)) })
}

func TestForkAutoForksOnDockersContainerdImageStore(t *testing.T) {
	e, name := startDockerWith(t, "snapshotter.json", "runm", dockerRoot), unique("seed")
	warm(t, e, "warm").prepare(t, name)
	answers(t, start(t, e, "fork-auto="+name), "warm")

	other, err := e.run(t, otherImage, "fork-auto="+name)
	must(t, err)
	other.awaitServer(t)
	answers(t, other, "nothing")
}

func TestForkAutoNeverStartsColdOnAHalfWrittenRoot(t *testing.T) {
	e, name := startDocker(t, "runm", dockerRoot), unique("seed")
	warm(t, e, "warm").prepare(t, name)
	e.flags = []string{"--user", "1000"}
	other, err := e.run(t, webImage, "fork-auto="+name)
	must(t, err)
	other.awaitServer(t)
	answers(t, other, "nothing")

	e.flags = []string{"--ulimit", "fsize=1"}
	_, err = e.run(t, webImage, "fork-auto="+name)
	refused(t, err, "it is too late to start cold")
}

func TestAMissingSeedFailsTheContainer(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		_, err := e.run(t, webImage, "fork-from=absent")
		refused(t, err, "cannot fork from absent")
	})
}

func refused(t *testing.T, err error, message string) {
	t.Helper()
	if _, stderr := outcome(err); !strings.Contains(stderr, message) {
		t.Errorf("got %v, want a failure that says %q", err, message)
	}
}

// forkReply is what the server heard on the fork socket.
type forkReply struct{ Role, ID string }

func TestForkAutoForksOnlyFromItsOwnImage(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		name := unique("seed")
		first := start(t, e, "fork-auto="+name)
		answers(t, first, "nothing")
		first.get(t, "/remember/warm")
		first.get(t, "/prepare")
		equal(t, "the first one's role", decode[forkReply](t, first.get(t, "/reply")).Role, "parent")

		second := start(t, e, "fork-auto="+name)
		answers(t, second, "warm")
		equal(t, "way", second.state(t).Fork.Way, "lean")
		equal(t, "the second one's reply", decode[forkReply](t, second.get(t, "/reply")), forkReply{"child", second.id})

		other, err := e.run(t, otherImage, "fork-auto="+name)
		must(t, err)
		other.awaitServer(t)
		answers(t, other, "nothing")
		log, err := os.ReadFile(filepath.Join(other.state(t).Bundle, "log.json"))
		if err != nil || !strings.Contains(string(log), "its seed is of another image or command") {
			t.Errorf("runm logged %q, %v", log, err)
		}
	})
}

func TestTheEnginesCheckpointPreparesASeed(t *testing.T) {
	check := func(t *testing.T, e engine, checkpoint func(id string) tool) {
		name := unique("seed")
		parent := warm(t, e, "warm", "fork-seed="+name)
		checkpoint(parent.id).run(t)
		answers(t, start(t, e, "fork-from="+name), "warm")
		answers(t, parent, "warm")
	}
	t.Run("docker", func(t *testing.T) {
		e := startDocker(t, "runm", dockerRoot)
		check(t, e, func(id string) tool { return e.cli.with("checkpoint", "create", "--leave-running", id, "unused") })
	})
	for _, r := range releases {
		t.Run("ctr-"+r.name, func(t *testing.T) {
			e := startCtr(t, r)
			check(t, e, func(id string) tool { return e.ctr.with("tasks", "checkpoint", id) })
		})
	}
}

func TestPodsForkByNameOnlyInTheirNamespace(t *testing.T) {
	e := startCRI(t, newest)
	name := unique("seed")
	ref := warm(t, e, "warm").prepare(t, name)
	answers(t, start(t, e, "fork-from.app="+name), "warm")
	answers(t, start(t, e, "fork-from.sidecar="+name), "nothing")

	e.namespace = "another"
	_, err := e.run(t, webImage, "fork-from="+name)
	refused(t, err, "cannot fork from "+name)
	answers(t, start(t, e, "fork-from="+ref), "warm")
}
