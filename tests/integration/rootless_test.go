package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

const rootlessUser = 1000

// A rootless is a user of a node who is not root, and has a home with runm in it.
type rootless struct {
	node *node
	home string
	attr syscall.SysProcAttr
}

func newRootless(t *testing.T, n *node, attr syscall.SysProcAttr) *rootless {
	home, err := os.MkdirTemp(testbed.Scratch(), "home-")
	must(t, err)
	must(t, os.Chown(home, rootlessUser, rootlessUser))
	// The user may have no way into the checkout.
	bin := filepath.Join(home, "bin")
	must(t, os.Mkdir(bin, 0o755))
	must(t, unix.Mount(binDir(testbed.Scratch()), bin, "", unix.MS_BIND, ""))
	t.Cleanup(func() { must(t, unix.Unmount(bin, unix.MNT_DETACH)) })
	return &rootless{n, home, attr}
}

func (u *rootless) root() string { return filepath.Join(u.home, "state") }

func (u *rootless) command(node string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(u.home, "bin/runm"), append([]string{"--root", u.root(), "--node", node}, args...)...)
	cmd.Dir, cmd.SysProcAttr = u.home, &u.attr
	return cmd
}

func (u *rootless) runm(node string, args ...string) result {
	u.node.t.Helper()
	r, err := u.node.Node.Run(u.command(node, args...))
	must(u.node.t, err)
	return result{r, u.node.t, args}
}

// withoutPrivilege leaves out of a bundle what only the machine's root may ask for.
func withoutPrivilege(s *specs.Spec) {
	s.Linux.Resources = nil
	s.Mounts = slices.DeleteFunc(s.Mounts, func(m specs.Mount) bool { return m.Type == "devpts" })
}

func TestRootlessContainersRunColdAndSayWhy(t *testing.T) {
	ids := []syscall.SysProcIDMap{{HostID: rootlessUser, Size: 1}}
	for name, c := range map[string]struct {
		attr syscall.SysProcAttr
		edit func(*specs.Spec)
	}{
		"as a user": {
			syscall.SysProcAttr{Credential: &syscall.Credential{Uid: rootlessUser, Gid: rootlessUser}},
			func(s *specs.Spec) {
				inUserNamespace(s)
				s.Linux.UIDMappings[0] = specs.LinuxIDMapping{HostID: rootlessUser, Size: 1}
			},
		},
		"under a rootless engine": {
			syscall.SysProcAttr{
				Cloneflags: unix.CLONE_NEWUSER | unix.CLONE_NEWNS, Credential: &syscall.Credential{},
				UidMappings: ids, GidMappings: ids, GidMappingsEnableSetgroups: true,
			},
			func(*specs.Spec) {},
		},
	} {
		t.Run(name, func(t *testing.T) {
			node := newNode(t)
			user, b, id := newRootless(t, node, c.attr), newBundle(t, "cat").Edit(withoutPrivilege, c.edit), newID()
			const cause, cure = "forks need root", "as the machine's root"

			b.Edit(annotated("fork-auto", "web"))
			cold := startCommand(t, node, user.command(node.Dir, "run", "--bundle", b.Dir, id))
			wantSame(t, "echo", cold.Ask("hello"), "hello")
			if log := cold.Stderr(); !strings.Contains(log, "starts cold, not from web: "+cause) {
				t.Errorf("it logged %q", log)
			}

			// Root's node, and one that has no daemon and that the user may write to.
			own := filepath.Join(user.home, "node")
			for _, dir := range []string{node.Dir, own} {
				user.runm(dir, "checkpoint", "--remote-prepare", id).Fails("cannot prepare "+id, cause, cure)
				user.runm(dir, "checkpoint", id).Fails("cannot prepare "+id, cause, cure)
				user.runm(dir, "fork", "web").Fails("cannot fork from web", cause, cure)
				user.runm(dir, "daemon").Fails(cause, cure)
				b.Edit(func(s *specs.Spec) { s.Annotations = nil })
				user.runm(dir, "run", "--bundle", b.Dir, "--fork-from", "web", newID()).Fails("cannot fork from web", cause, cure)
				for _, key := range []string{"fork-from", "fork-seed"} {
					user.runm(dir, "run", "--bundle", b.Edit(annotated(key, "web")).Dir, newID()).Fails("web", cause, cure)
				}
			}
			if _, err := os.Stat(own); err == nil {
				t.Error("the user's node has a directory")
			}
			node.Runm("--root", user.root(), "checkpoint", "--remote-prepare", id).Fails("rootless container of user 1000", "start the parent as root")

			wantSame(t, "containers", user.runm(own, "list", "--quiet").OK(), id)
			wantSame(t, "echo", cold.Ask("still here"), "still here")
			cold.CloseStdin()
			cold.ExpectExit(0)
		})
	}
}
