// Package gateway tests mitosis-fn as its users drive it: over HTTP, with real
// functions, on nodes in a private test bed. Of this module it imports only the test
// bed. `make test-host` fetches npm's FDK for it, and sets RUNM_BIN to the directory
// with the programs.
package gateway

import (
	"log"
	"os"
	"path/filepath"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

var cluster *testbed.Cluster

func TestMain(m *testing.M) {
	testbed.EnterAfter(func(scratch string) error {
		for _, source := range []string{"testdata", "../../fdk/python", "../../.cache/peers/fdk"} {
			if err := os.CopyFS(filepath.Join(scratch, "app"), os.DirFS(source)); err != nil {
				return err
			}
		}
		return nil
	})
	bin := os.Getenv("RUNM_BIN")
	if bin == "" {
		log.Fatal("RUNM_BIN is not set: run these tests with `make test-host`")
	}
	var err error
	if cluster, err = testbed.NewCluster(bin); err != nil {
		log.Fatal(err)
	}
	m.Run()
}
