package integration

import (
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

// If it did, a service that often starts its new image would never free the name.
func TestColdStartDoesNotRenewTheSeedThatItPassedOver(t *testing.T) {
	node, b := newNode(t), newBundle(t, "sh")
	parent := node.Run(b)
	wantSame(t, "answer", parent.Ask("warm=yes; echo set"), "set")
	node.Prepare(parent.ID, "--name", "web")
	expires := node.Seeds()[0].Expires

	other := node.Run(newBundle(t, "sh").Edit(annotated("fork-auto", "web")))
	wantSame(t, "what another image has", other.Ask("echo -$warm-"), "--")
	if now := node.Seeds()[0].Expires; !now.Equal(expires) {
		t.Errorf("a cold start has put off the seed's expiry by %s", now.Sub(expires))
	}
	wantSame(t, "what a child has", node.Run(b.Edit(annotated("fork-auto", "web"))).Ask("echo $warm"), "yes")
	if !node.Seeds()[0].Expires.After(expires) {
		t.Error("a fork has not renewed the seed")
	}
}

func TestForkAutoStartsColdWithoutAForkSocket(t *testing.T) {
	node, b := newNode(t), newBundle(t, "sh")
	const refusedScope = "a/b"
	c := node.Run(b.Edit(annotated("fork-auto", "web")), "--scope", refusedScope)
	wantSame(t, "its fork socket", c.Ask("echo -$RUNM_FORK_SOCKET-"), "--")
	if !strings.Contains(c.Stderr(), "cannot let it prepare itself") {
		t.Errorf("it logged %q", c.Stderr())
	}
	b.Edit(annotated("fork-seed", "web"))
	node.Runm("run", "--scope", refusedScope, "--bundle", b.Dir, newID()).Fails("cannot let it prepare itself")
}

func TestForkSocketKeepsClearOfAVolumeAtRun(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "asker.py").Edit(annotated("fork-auto", "web"), func(s *specs.Spec) {
		s.Mounts = append(s.Mounts, testbed.ReadOnlyBind(t.TempDir(), "/run"))
	})
	wantSame(t, "the first one's role", node.Run(b).ForkAnswer().Role, "parent")
	wantSame(t, "the second one's role", node.Run(b).ForkAnswer().Role, "child")
}

func TestMistakenCheckpointSparesAnAnnotatedContainer(t *testing.T) {
	node := newNode(t)
	parent := node.Run(newBundle(t, "sh").Edit(annotated("fork-seed", "web")))
	wantSame(t, "answer", parent.Ask("echo up"), "up")
	for _, flag := range []string{"--name=other", "--scope=other", "--ttl=1m", "--dry-run"} {
		node.Runm("checkpoint", flag, parent.ID).Fails("needs --remote-prepare")
	}
	node.Runm("checkpoint", "--pre-dump", parent.ID).OK()
	wantSame(t, "status", node.State(parent.ID).Status, specs.StateRunning)
}
