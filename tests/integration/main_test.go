// Package integration tests runm as a user drives it: through its command line,
// with real containers, on nodes in a private test bed. Of this module
// it imports the test bed, the public packages, and types for what runm prints.
//
// The environment may hold:
//
//	RUNM_BIN            a directory with runm and mitosisd, instead of building them
//	RUNM_TEST_ENGINE    the daemons' --engine
//	RUNM_TEST_FORKS     how many the soak makes
//	RUNM_TEST_PROGRAMS  a directory with testdata's programs and examples/map compiled, instead of compiling them
//	RUNM_TEST_ROUNDS    the fault test's rounds: N, or FIRST-LAST
//	RUNM_TEST_SEEDS     the property test's random seeds: N, or FIRST-LAST
//	RUNM_TEST_SLOWDOWN  a factor for every deadline
//	RUNM_TEST_STEPS     the steps at which the crash tests strike: all, N, FIRST-LAST, or 1/N for every Nth
package integration

import (
	"cmp"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

var cluster *testbed.Cluster

func TestMain(m *testing.M) {
	testbed.EnterAfter(func(scratch string) error {
		if err := buildRunm(binDir(scratch)); err != nil {
			return err
		}
		return installPrograms(appDir(scratch))
	})
	var err error
	if cluster, err = testbed.NewCluster(binDir(testbed.Scratch())); err != nil {
		log.Fatal(err)
	}
	m.Run()
}

func binDir(scratch string) string {
	return cmp.Or(os.Getenv("RUNM_BIN"), filepath.Join(scratch, "bin"))
}

// appDir is what containers see at /app.
func appDir(scratch string) string { return filepath.Join(scratch, "app") }

func buildRunm(dir string) error {
	if os.Getenv("RUNM_BIN") != "" {
		return nil
	}
	return runTool("go", "build", "-buildvcs=false", "-tags", "seccomp", "-o", dir+"/", "../../cmd/...")
}

// installPrograms fills dir with testdata, and with NAME for each NAME.c or NAME.go in it.
func installPrograms(dir string) error {
	if err := os.CopyFS(dir, os.DirFS("testdata")); err != nil {
		return err
	}
	if compiled := os.Getenv("RUNM_TEST_PROGRAMS"); compiled != "" {
		return os.CopyFS(dir, os.DirFS(compiled))
	}
	sources, err := filepath.Glob(filepath.Join(dir, "*.c"))
	if err != nil {
		return err
	}
	for _, source := range sources {
		if err := runTool("cc", "-O1", "-Wall", "-pthread", "-o", strings.TrimSuffix(source, ".c"), source, "-lm"); err != nil {
			return err
		}
	}
	for _, source := range []string{"testdata/table.go", "testdata/embedded.go", "../../examples/map"} {
		if err := runTool("go", "build", "-buildvcs=false", "-tags=seccomp", "-ldflags=-s", "-o", dir+"/", source); err != nil {
			return err
		}
	}
	return nil
}

func runTool(name string, args ...string) error {
	cmd := exec.Command(name, args...)
	cmd.Stdout, cmd.Stderr = os.Stderr, os.Stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s: %w", cmd, err)
	}
	return nil
}
