//go:build engines

package engines

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"syscall"
	"testing"

	"github.com/containerd/console"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

const killed = 128 + int(unix.SIGKILL)

// A shimTest is given the annotations of the containers that it is to run.
type shimTest func(t *testing.T, e *ctrCLI, annotations []string)

func TestTheShim(t *testing.T) {
	for _, r := range releases {
		t.Run(r.name, func(t *testing.T) {
			e := startCtr(t, r)
			t.Run("cold", func(t *testing.T) { testShim(t, e) })
			t.Run("child", func(t *testing.T) {
				name := unique("seed")
				warm(t, e, "warm").prepare(t, name)
				testShim(t, e, "fork-from="+name)
			})
		})
	}
}

func testShim(t *testing.T, e *ctrCLI, annotations ...string) {
	for name, test := range map[string]shimTest{
		"events":        publishesEvents,
		"out of memory": reportsOOM,
		"terminals":     givesTerminals,
		"its own death": cleansUpAfterItself,
	} {
		t.Run(name, func(t *testing.T) { test(t, e, annotations) })
	}
	t.Run("containerd's death", func(t *testing.T) { outlivesContainerd(t, e, annotations) })
}

func publishesEvents(t *testing.T, e *ctrCLI, annotations []string) {
	events := watchEvents(t, e)
	c := start(t, e, annotations...)
	_, err := e.exec(t, c, "/web", "cat", "/missing")
	code, _ := outcome(err)
	equal(t, "exit code of exec", code, noFile)
	e.ctr.run(t, "tasks", "pause", c.id)
	equal(t, "status", c.state(t).Status, "paused")
	e.ctr.run(t, "tasks", "resume", c.id)
	equal(t, "exit code", e.stop(t, c), terminated)

	for _, topic := range []string{"create", "start", "exec-started", "paused", "resumed", "delete"} {
		events.await(t, topic, c, "")
	}
	events.await(t, "exit", c, fmt.Sprintf(`"exit_status":%d,`, noFile))
	events.await(t, "exit", c, fmt.Sprintf(`"exit_status":%d,`, terminated))
}

func reportsOOM(t *testing.T, e *ctrCLI, annotations []string) {
	events := watchEvents(t, e)
	c := start(t, e, annotations...)
	if body, err := fetch(c.address, "/hog"); err == nil {
		t.Fatalf("it outgrew its limit, and answered %q", body)
	}
	events.await(t, "oom", c, "")
	equal(t, "exit code", e.wait(t, c), killed)
}

func givesTerminals(t *testing.T, e *ctrCLI, annotations []string) {
	c, run := e.newContainer(t, annotations...)
	screen := onTerminal(t, run.with("--tty", webImage, c.id))
	c.awaitServer(t)
	equal(t, "its stdout", c.get(t, "/tty"), "a terminal")
	awaitText(t, "GET /tty", screen.text)

	screen = onTerminal(t, e.ctr.with("tasks", "exec", "--tty", "--exec-id", "tty", c.id, "/web", "tty"))
	awaitText(t, "a terminal", screen.text)
}

func outlivesContainerd(t *testing.T, e *ctrCLI, annotations []string) {
	c := warm(t, e, "before", annotations...)
	e.crash(t)

	equal(t, "what it remembers", c.get(t, "/after"), "before")
	awaitText(t, "GET /after", func() string { return e.logs(t, c) })
	hasWritten(t, e, c, "before")
	events := watchEvents(t, e)
	equal(t, "exit code", e.stop(t, c), terminated)
	events.await(t, "exit", c, fmt.Sprintf(`"exit_status":%d,`, terminated))
}

func cleansUpAfterItself(t *testing.T, e *ctrCLI, annotations []string) {
	events := watchEvents(t, e)
	c := start(t, e, annotations...)
	pid := c.state(t).Pid
	must(t, unix.Kill(decode[int](t, status(t, pid, "PPid")), unix.SIGKILL))

	events.await(t, "exit", c, fmt.Sprintf(`"exit_status":%d,`, killed))
	_, err := runm.try(t, "--root", c.root, "state", c.id)
	if code, _ := outcome(err); code == 0 {
		t.Error("runm still has the container")
	}
	if _, err := fetch(c.address, "/recall"); err == nil {
		t.Error("the container still answers")
	}
}

// status returns a field of /proc/PID/status.
func status(t *testing.T, pid int, field string) string {
	t.Helper()
	data, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	must(t, err)
	match := regexp.MustCompile(`(?m)^` + field + `:\s*(.*)$`).FindSubmatch(data)
	if match == nil {
		t.Fatalf("process %d has no %s", pid, field)
	}
	return string(match[1])
}

type eventLog struct{ *service }

func watchEvents(t *testing.T, e *ctrCLI) eventLog {
	events := eventLog{e.ctr.serve(t, "events")}
	t.Cleanup(func() { events.finish(t) })
	// ctr does not say when it has subscribed, so cause events until one shows.
	awaitText(t, "/namespaces/update", func() string {
		e.ctr.run(t, "namespaces", "label", "default", unique("watched="))
		return events.text()
	})
	return events
}

// await waits for an event of a container's task, with detail in its body.
func (l eventLog) await(t *testing.T, topic string, c *container, detail string) {
	t.Helper()
	event := regexp.MustCompile(fmt.Sprintf(`/tasks/%s .*"%s".*%s`, topic, c.id, regexp.QuoteMeta(detail)))
	must(t, testbed.Await(func() error {
		if !event.MatchString(l.text()) {
			return fmt.Errorf("no event matches %s", event)
		}
		return nil
	}))
}

// onTerminal starts a command on a new terminal, and returns what that shows.
func onTerminal(t *testing.T, c tool) output {
	master, path, err := console.NewPty()
	must(t, err)
	terminal, err := os.OpenFile(path, os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	defer terminal.Close()
	s := &service{newOutput(t), exec.Command(c[0], c[1:]...)}
	s.cmd.Stdin, s.cmd.Stdout, s.cmd.Stderr = terminal, terminal, terminal
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	must(t, s.cmd.Start())
	go func() {
		defer s.Close()
		defer master.Close()
		_, _ = io.Copy(s.File, master) // It ends with EIO, when the command does.
	}()
	t.Cleanup(func() { s.finish(t) })
	return s.output
}
