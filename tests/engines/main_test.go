//go:build engines

package engines

import (
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

const (
	binDir     = "/usr/local/bin"
	enginesDir = "/opt/engines"
	dataDir    = "/opt/testdata"
)

var cluster *testbed.Cluster

func TestMain(m *testing.M) {
	testbed.EnterAfter(buildImages)
	if err := moveIn(); err != nil {
		log.Fatal(err)
	}
	m.Run()
}

func buildImages(scratch string) error {
	for _, name := range []string{"web", "function"} {
		if out, err := exec.Command("cc", "-O1", "-Wall", "-static", "-o", filepath.Join(scratch, name), "testdata/"+name+".c").CombinedOutput(); err != nil {
			return fmt.Errorf("compile %s.c: %w: %s", name, err, out)
		}
	}
	return writeImages(filepath.Join(scratch, imagesFile), filepath.Join(scratch, "web"))
}

// moveIn makes the test bed a host with runm and the engines installed.
func moveIn() (err error) {
	bin, engines := os.Getenv("RUNM_BIN"), os.Getenv("RUNM_ENGINES")
	if bin == "" || engines == "" {
		return errors.New("RUNM_BIN or RUNM_ENGINES is not set: run these tests with `make test-engines`")
	}
	err = testbed.Pivot(filepath.Join(engines, "root"), map[string]string{binDir: bin, enginesDir: engines, dataDir: "testdata"})
	if err != nil {
		return err
	}
	if cluster, err = testbed.NewCluster(binDir); err != nil {
		return err
	}
	return errors.Join(
		os.MkdirAll("/etc/cni/net.d", 0o755),
		os.Symlink(dataDir+"/pods.conflist", "/etc/cni/net.d/10-pods.conflist"),
		os.WriteFile("/etc/resolv.conf", nil, 0o644),
		os.WriteFile("/etc/hosts", []byte("127.0.0.1 localhost\n"), 0o644),
		os.Setenv("PATH", binDir+":/usr/sbin:/usr/bin"),
		os.Setenv("HOME", "/root"),
		os.Setenv("CNI_PATH", "/usr/lib/cni"),
		// These would send a client to some engine other than the test's.
		os.Unsetenv("DOCKER_HOST"),
		os.Unsetenv("DOCKER_CONTEXT"),
		os.Unsetenv("CONTAINERD_ADDRESS"),
		os.Unsetenv("CONTAINERD_NAMESPACE"),
		os.Unsetenv("RUNM_NODE"),
	)
}
