//go:build guest

package kernel

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/runm-project/runm/internal/testbed"
)

// Agent does things on its own machine, for net/rpc.
type Agent struct {
	node       *testbed.Node
	containers map[string]*testbed.Process
	logStart   int
}

type None struct{}

func newAgent(ip string) (*Agent, error) {
	node, err := testbed.WholeMachine(os.Getenv("RUNM_BIN"), ip)
	return &Agent{node: node, containers: make(map[string]*testbed.Process)}, err
}

// The guests have only each other to talk to.
const clusterKey = "runm-cluster-key-1:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef\n"

func (a *Agent) StartDaemon(flags []string, _ *None) error {
	key := filepath.Join(testbed.Scratch(), "key")
	if err := os.WriteFile(key, []byte(clusterKey), 0o600); err != nil {
		return err
	}
	a.logStart = len(a.node.DaemonLog())
	return a.node.StartDaemon(key, append(flags, "--pool-size", "0")...)
}

func (a *Agent) DaemonPid(_ None, pid *int) (err error) {
	*pid, err = a.node.DaemonPid()
	return err
}

func (a *Agent) SignalDaemon(signal syscall.Signal, _ *None) error {
	pid, err := a.node.DaemonPid()
	if err != nil {
		return err
	}
	return syscall.Kill(pid, signal)
}

// KillDaemon returns when a stand-in has taken over. Until then the warden keeps the
// daemon's links and grants, and peers go on reading by them.
func (a *Agent) KillDaemon(None, *None) error {
	if err := a.node.KillDaemon(); err != nil {
		return err
	}
	if !a.node.DaemonAnswers() {
		return errors.New("no stand-in has taken over")
	}
	return nil
}

func (a *Agent) Log(_ None, log *string) error {
	*log = a.node.DaemonLog()[a.logStart:]
	return nil
}

// Reset ends the containers, and the daemon if it still runs.
func (a *Agent) Reset(None, *None) error {
	ids, err := a.node.Containers()
	for _, id := range ids {
		_, deleteErr := a.node.Runm("delete", "--force", id)
		err = errors.Join(err, deleteErr)
	}
	for _, p := range a.containers {
		p.Close()
	}
	clear(a.containers)
	if a.SignalDaemon(syscall.SIGCONT, nil) == nil {
		err = errors.Join(err, a.node.StopDaemon())
	}
	return err
}

func (a *Agent) Runm(args []string, result *testbed.Result) (err error) {
	*result, err = a.node.Run(a.node.Command(args...))
	return err
}

func (a *Agent) Shell(script string, out *string) (err error) {
	*out, err = a.node.Output(exec.Command("sh", "-c", script))
	return err
}

type RunRequest struct {
	Program, Flags []string
}

func (a *Agent) Run(r RunRequest, id *string) error {
	b, err := testbed.NewBundle(os.Getenv("RUNM_TEST_PROGRAMS"), r.Program...)
	if err != nil {
		return err
	}
	*id = fmt.Sprint("c", len(a.containers))
	p, err := a.node.Start(a.node.Command(append(append([]string{"run", "--bundle", b.Dir}, r.Flags...), *id)...))
	if err == nil {
		a.containers[*id] = p
	}
	return err
}

type Line struct{ ID, Text string }

func (a *Agent) Send(l Line, _ *None) error { return a.containers[l.ID].Send(l.Text) }

func (a *Agent) ReadLine(id string, line *string) (err error) {
	*line, err = a.containers[id].ReadLine()
	return err
}

// Wait waits for a container to end, or to write another line.
func (a *Agent) Wait(id string, result *testbed.Result) (err error) {
	p := a.containers[id]
	if result.Stdout, _ = p.ReadLine(); result.Stdout == "" {
		result.Code, err = p.Wait()
	}
	result.Stderr = p.Stderr()
	return err
}
