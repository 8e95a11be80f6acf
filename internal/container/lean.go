package container

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/sirupsen/logrus"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/leanpool"
)

// lendTimeout is how long a cold start waits for a daemon, which it can do without.
const lendTimeout = time.Second

// createToRun is create for a container that this process is about to start. If a
// daemon runs, it tries the lean way first.
func (opts Options) createToRun() (*launch, error) {
	plain := opts.Fork == nil && opts.Publish == nil && opts.Restore == nil
	// These serve one try: a socket's listener expects no second, and an inherited
	// descriptor is closed with the first try's os.File.
	oneTry := opts.ConsoleSocket != "" || opts.PidfdSocket != "" || opts.inherits()
	if !plain || oneTry || !control.HasSocket(control.NodeDir(opts.Node)) {
		return opts.create()
	}
	go child.WarmUp()
	lean := opts
	lean.lean = true
	l, err := create(lean)
	if err != nil {
		logrus.Debugf("not starting the lean way: %v", err)
		return create(opts)
	}
	logrus.Debug("starting the lean way")
	return l, nil
}

// leanCold is the launcher of a cold start in one of a node's shells. Only the process
// that has created the container can start it.
type leanCold struct {
	node string
	spec *specs.Spec
	init *stub.Process
}

func (l *leanCold) Create(root, id string, config *configs.Config, process *libcontainer.Process) (pid int, err error) {
	r := child.Request{Root: root, ID: id, Spec: l.spec, Config: config, Process: process}
	if !r.CanStartCold() {
		return 0, errors.New("the bundle does not qualify")
	}
	var filter *confine.Filter
	if r.Shell, filter, err = borrow(l.node, config.Seccomp); err != nil {
		return 0, err
	}
	if l.init, err = child.CreateCold(context.Background(), r, filter); err != nil {
		return 0, err
	}
	return l.init.Pid, nil
}

func (l *leanCold) Start(root, id string) error {
	defer l.init.Close()
	// As under runc, a program that can't be executed is a container that has failed.
	if err := l.init.Release(context.Background()); err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	return child.MarkStarted(root, id)
}

// borrow asks a node for a shell, and for a profile's filter.
func borrow(node string, profile *configs.Seccomp) (_ *leanpool.Shell, filter *confine.Filter, err error) {
	var request control.LendRequest
	if profile != nil {
		if request.Profile, err = json.Marshal(profile); err != nil {
			return nil, nil, err
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), lendTimeout)
	defer cancel()
	daemon, err := control.DialContext(ctx, node)
	if err != nil {
		return nil, nil, err
	}
	defer daemon.Close()
	reply, namespaces, err := control.Lend.CallForFiles(ctx, daemon, request)
	if err != nil {
		return nil, nil, err
	}
	if profile != nil {
		filter = &confine.Filter{BPF: reply.BPF, Flags: reply.Flags}
	}
	shell, err := leanpool.FromFiles(namespaces)
	return shell, filter, err
}
