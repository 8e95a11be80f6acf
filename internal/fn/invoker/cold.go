package invoker

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

func (v *Invoker) command(args ...string) *exec.Cmd {
	return exec.Command(v.runm, append([]string{"--root", v.config.Node.Root, "--node", v.config.Node.Dir}, args...)...)
}

// coldPrefix begins the ids of this invoker's cold containers, and no other's.
func (v *Invoker) coldPrefix() string {
	sum := sha256.Sum256([]byte(v.config.Dir))
	return fmt.Sprintf("fn-%x-", sum[:4])
}

// startCold returns a container whose function listens. It ends with the invoker at
// the latest.
func (d *deployment) startCold() (_ *container, err error) {
	c, output, err := d.newContainer()
	if err != nil {
		return nil, err
	}
	c.id = d.coldPrefix() + strings.ToLower(rand.Text()[:12])
	c.pid, err = d.runDetached(c.id, d.bundle, output)
	if output.Close(); err != nil {
		return nil, c.failedToStart("could not be started")
	}

	life, kill := context.WithCancel(d.ctx)
	c.kill = kill
	d.background.Go(func() {
		awaitExit(life, c.pid)
		close(c.ended)
		d.deleteCold(c.id)
	})
	socket, err := awaitListener(life, c, d.config.StartTimeout, c.openListener)
	if err != nil {
		kill()
		return nil, err
	}
	return c, socket.Close()
}

func (v *Invoker) runDetached(id, bundle string, output *os.File) (pid int, _ error) {
	pidFile := filepath.Join(bundle, id+".pid")
	defer os.Remove(pidFile)
	cmd := v.command("run", "--detach", "--bundle", bundle, "--pid-file", pidFile, id)
	cmd.Stdout, cmd.Stderr = output, output
	if err := cmd.Run(); err != nil {
		return 0, err
	}
	text, err := os.ReadFile(pidFile)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(strings.TrimSpace(string(text)))
}

// awaitExit returns when a process, which is not our child, has exited or ctx ends.
func awaitExit(ctx context.Context, pid int) {
	fd, err := unix.PidfdOpen(pid, unix.PIDFD_NONBLOCK)
	if err != nil {
		return
	}
	pidfd := os.NewFile(uintptr(fd), "pidfd")
	defer pidfd.Close()
	defer context.AfterFunc(ctx, func() { pidfd.Close() })()
	if raw, err := pidfd.SyscallConn(); err == nil {
		_ = raw.Read(func(fd uintptr) bool { // It fails once ctx has ended.
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
			return n > 0
		})
	}
}

func (v *Invoker) deleteCold(id string) {
	if out, err := v.command("delete", "--force", id).CombinedOutput(); err != nil {
		v.config.Log.Warn("a container could not be deleted", "container", id, "error", err, "output", string(out))
	}
}
