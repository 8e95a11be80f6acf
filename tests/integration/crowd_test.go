package integration

import (
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

func TestChildThatCrowdsAFileIsKilledAlone(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	target.StopDaemon()
	target.StartDaemon("--patience", "1h")
	crowdOf := func(threads string, parents *node) *container {
		b := newBundle(t, "/app/crowd", threads).Edit(func(s *specs.Spec) {
			s.Process.Rlimits = []specs.POSIXRlimit{{Type: "RLIMIT_NOFILE", Soft: 2048, Hard: 2048}}
		})
		child := target.Fork(parents.Prepare(parents.Warm(b).ID), b)
		child.Do("null", "null") // From now on it has the memory that this takes.
		return child
	}
	greedy, modest, local := crowdOf("1100", origin), crowdOf("200", origin), crowdOf("1", target)

	// The files of two of them can't arrive, and one asks for more readers than there are.
	origin.CutLink()
	modest.Send("big")
	greedy.Send("big")
	local.Do("big")
	greedy.ExpectKilled("wait at once for files that have not arrived, and the limit is 256")
	origin.MendLink()
	modest.Expect("ok")
}
