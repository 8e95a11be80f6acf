package leanpool_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

func TestLeftoverGoesWhenItsLastUserHas(t *testing.T) {
	crashed := open(t, 1)
	busy := take(t, crashed)
	check(t, crashed.Close())
	for _, dir := range busy.Cgroup.Paths {
		check(t, os.MkdirAll(dir+"/inner", 0o755))
	}

	open(t, 0)
	for _, dir := range busy.Cgroup.Paths {
		check(t, os.RemoveAll(dir+"/inner"))
	}
	check(t, testbed.Await(func() error {
		for _, dir := range busy.Cgroup.Paths {
			if exists(dir) {
				return fmt.Errorf("%s is still there", dir)
			}
		}
		return nil
	}))
	check(t, busy.Close())
}
