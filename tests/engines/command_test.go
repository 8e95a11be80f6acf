//go:build engines

package engines

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

// A tool is a program with its first arguments.
type tool []string

var runm = tool{"runm"}

func (c tool) with(args ...string) tool { return slices.Concat(c, args) }

// try runs the tool to its end, and returns its stdout, trimmed. An error has
// its stderr. Both go to files, since a container may keep a pipe open.
func (c tool) try(t *testing.T, args ...string) (string, error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), testbed.Patience())
	defer cancel()
	stdout, stderr := newOutput(t), newOutput(t)
	defer stdout.Close()
	defer stderr.Close()
	cmd := exec.CommandContext(ctx, c[0], c[1:].with(args...)...)
	cmd.Stdout, cmd.Stderr = stdout.File, stderr.File
	if err := cmd.Run(); err != nil {
		return stdout.text(), &failure{cmd, err, stderr.text()}
	}
	return stdout.text(), nil
}

// run is try, for a command that must succeed.
func (c tool) run(t *testing.T, args ...string) string {
	t.Helper()
	out, err := c.try(t, args...)
	must(t, err)
	return out
}

type failure struct {
	cmd    *exec.Cmd
	cause  error
	stderr string
}

func (f *failure) Error() string { return fmt.Sprintf("%s: %v: %s", f.cmd, f.cause, f.stderr) }

// outcome returns the exit code and the stderr behind an error of try.
func outcome(err error) (code int, stderr string) {
	if f, ok := errors.AsType[*failure](err); ok {
		return f.cmd.ProcessState.ExitCode(), f.stderr
	}
	return 0, ""
}

// An output is a file that a command writes to.
type output struct{ *os.File }

func newOutput(t *testing.T) output {
	t.Helper()
	file, err := os.CreateTemp("", "output-")
	must(t, err)
	return output{file}
}

func (o output) text() string {
	data, _ := os.ReadFile(o.Name()) // The caller misses what it looks for.
	return strings.TrimSpace(string(data))
}

// A service is a command that runs until it is stopped, or the test ends.
type service struct {
	output
	cmd *exec.Cmd
}

func (c tool) serve(t *testing.T, args ...string) *service {
	t.Helper()
	s := &service{newOutput(t), exec.Command(c[0], c[1:].with(args...)...)}
	defer s.Close()
	s.cmd.Stdout, s.cmd.Stderr = s.File, s.File
	must(t, s.cmd.Start())
	return s
}

func (s *service) stop(signal unix.Signal) {
	_ = s.cmd.Process.Signal(signal) // It may have ended.
	timer := time.AfterFunc(testbed.Patience(), func() { _ = s.cmd.Process.Kill() })
	defer timer.Stop()
	_ = s.cmd.Wait() // It ends by the signal.
}

// finish stops the service, and shows the end of its output if the test failed.
func (s *service) finish(t *testing.T) {
	s.stop(unix.SIGTERM)
	if t.Failed() {
		lines := strings.Split(s.text(), "\n")
		t.Logf("%s:\n%s", filepath.Base(s.cmd.Path), strings.Join(lines[max(0, len(lines)-8):], "\n"))
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// awaitText waits until read returns something with want in it, and returns that.
func awaitText(t *testing.T, want string, read func() string) (text string) {
	t.Helper()
	must(t, testbed.Await(func() error {
		if text = read(); !strings.Contains(text, want) {
			return fmt.Errorf("no %q in %q", want, text)
		}
		return nil
	}))
	return text
}

// awaitSuccess waits until a command succeeds, and returns its stdout.
func (c tool) awaitSuccess(t *testing.T, args ...string) (out string) {
	t.Helper()
	must(t, testbed.Await(func() (err error) {
		out, err = c.try(t, args...)
		return err
	}))
	return out
}

func decode[T any](t *testing.T, text string) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return v
}
