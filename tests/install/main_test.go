// Package install tests each way to install runm, and all that it installs.
// Everything goes into scratch directories, never onto this machine, and the
// tests run in a test bed where the checkout can't be seen. `make test` provides
// the tools. It imports nothing of this module but the test bed.
package install

import (
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

// An installation is what one way of installing has left.
type installation struct {
	name   string // also its directory, which stands for /
	prefix string
	zsh    string // where, under share/, that system's zsh looks for completion
}

var (
	byMake = installation{"make", "/usr/local", "zsh/site-functions"}
	byDeb  = installation{"deb", "/usr", "zsh/vendor-completions"}
	byRPM  = installation{"rpm", "/usr", "zsh/site-functions"}
	byGo   = installation{name: "go"}

	// programs are the names in cmd/.
	programs []string
)

func (i installation) path(elem ...string) string {
	return work(i.name, i.prefix, filepath.Join(elem...))
}

func work(elem ...string) string {
	return filepath.Join(testbed.Scratch(), "work", filepath.Join(elem...))
}

// eachComplete runs test for the installations that hold more than programs.
func eachComplete(t *testing.T, test func(*testing.T, installation)) {
	for _, i := range []installation{byMake, byDeb, byRPM} {
		t.Run(i.name, func(t *testing.T) { test(t, i) })
	}
}

func TestMain(m *testing.M) {
	testbed.EnterAfter(func(scratch string) error { return installAll(filepath.Join(scratch, "work")) })
	if err := leaveCheckout(); err != nil {
		log.Fatal(err)
	}
	m.Run()
}

func installAll(dir string) error {
	builder, err := findBuilder()
	if err != nil {
		return err
	}
	if err := os.CopyFS(filepath.Join(dir, "testdata"), os.DirFS("testdata")); err != nil {
		return err
	}
	if err := os.Chown(dir, int(builder.uid), int(builder.gid)); err != nil {
		return err
	}
	cmd := exec.Command("testdata/install-all", dir)
	cmd.Env = append(os.Environ(), "HOME="+builder.home, "MAKEFLAGS=")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: builder.uid, Gid: builder.gid}}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}

// A builder is whoever compiled this test: the user with the warm caches, who
// is not root if the test runs through sudo.
type builder struct {
	uid, gid uint32
	home     string
}

func findBuilder() (builder, error) {
	var self unix.Stat_t
	if err := unix.Stat("/proc/self/exe", &self); err != nil || self.Uid == 0 {
		return builder{home: os.Getenv("HOME")}, err
	}
	account, err := user.LookupId(strconv.Itoa(int(self.Uid)))
	if err != nil {
		return builder{}, err
	}
	return builder{self.Uid, self.Gid, account.HomeDir}, nil
}

// leaveCheckout covers the checkout, in the test bed's own mount namespace.
func leaveCheckout() error {
	checkout, err := filepath.Abs("../..")
	if err != nil {
		return err
	}
	entries, err := os.ReadDir(filepath.Join(checkout, "cmd"))
	for _, entry := range entries {
		programs = append(programs, entry.Name())
	}
	return errors.Join(err, os.Chdir(work()), unix.Mount("tmpfs", checkout, "tmpfs", unix.MS_RDONLY, ""))
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// output runs a command that must succeed and write nothing to stderr.
func output(t *testing.T, name string, args ...string) string {
	t.Helper()
	return outputOf(t, exec.Command(name, args...))
}

func outputOf(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil || stderr.Len() > 0 {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return string(out)
}
