//go:build engines

package engines

import (
	"strings"
	"testing"
)

func TestTheCRIsOptionsReachRunm(t *testing.T) {
	for _, r := range releases {
		t.Run(r.name, func(t *testing.T) {
			e := startCRI(t, r)
			handlers := []string{"from-file", "from-table"}
			if r.name == "1.6" { // It passes no table to a runtime that it doesn't know.
				handlers = handlers[:1]
			}
			for _, e.handler = range handlers {
				c := start(t, e)
				c.root = "/run/" + e.handler + "/k8s.io"
				equal(t, "status under "+c.root, c.state(t).Status, "running")
			}
		})
	}
}

func TestContainerdLearnsRunmsFeatures(t *testing.T) {
	info := startCtr(t, newest).ctr.run(t, "plugins", "inspect-runtime", "--runtime", shimRuntime)
	for _, want := range []string{binDir + "/runm", `"ociVersionMin"`} {
		if !strings.Contains(info, want) {
			t.Errorf("no %s in %s", want, info)
		}
	}
}
