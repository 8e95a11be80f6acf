package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

// functionsDir returns what functions see at /app. Its sources are relative to the
// top of the repository.
var functionsDir = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(testbed.Scratch(), "functions")
	for _, source := range []string{"bench/functions", "fdk/python", "examples/finra"} {
		if err := os.CopyFS(dir, os.DirFS(source)); err != nil {
			return "", err
		}
	}
	return dir, nil
})

// A start is how the gateway starts a function's containers.
type start string

const (
	byFork    start = "fork"
	fromCache start = "cache"
)

func (b *bench) gateway(n *testbed.Node, flags ...string) (*testbed.Gateway, error) {
	g, err := n.StartGateway(flags...)
	if err != nil {
		return nil, err
	}
	b.onClose(func() error {
		defer g.Close()
		return g.Stop()
	})
	return g, nil
}

// gatewayPair returns one of two gateways in a cluster.
func (b *bench) gatewayPair(flags ...string) (*testbed.Gateway, error) {
	etcd, err := b.cluster.StartEtcd(testbed.EtcdOptions{})
	if err != nil {
		return nil, err
	}
	b.onClose(etcd.Close)
	var (
		g     *testbed.Gateway
		nodes []*testbed.Node
	)
	for range 2 {
		rt, err := b.runm()
		if err != nil {
			return nil, err
		}
		if g, err = b.gateway(rt.node, slices.Concat(etcd.Flags(), flags)...); err != nil {
			return nil, err
		}
		nodes = append(nodes, rt.node)
	}
	return g, g.AwaitPeers(nodes[0])
}

// deploy makes a function named f, in an app that is named after its start. Its
// containers have their node's network if they are to reach Redis.
func deploy(g *testbed.Gateway, script string, how start, memory int, config map[string]string) (app, fn string, _ error) {
	dir, err := functionsDir()
	if err != nil {
		return "", "", err
	}
	bundle, err := testbed.NewBundle(dir, testbed.Python, "/app/"+script)
	if err != nil {
		return "", "", err
	}
	err = bundle.Edit(func(s *specs.Spec) {
		s.Process.Env = append(s.Process.Env, "OPENBLAS_NUM_THREADS=1")
		s.Linux.Namespaces = slices.DeleteFunc(s.Linux.Namespaces, func(ns specs.LinuxNamespace) bool {
			return ns.Type == specs.NetworkNamespace && config["REDIS"] != ""
		})
	})
	if err != nil {
		return "", "", err
	}
	if app, err = g.Create("apps", map[string]any{"name": how}); err != nil {
		return "", "", err
	}
	fn, err = g.Create("fns", map[string]any{
		"app_id": app, "name": "f", "image": "bundle:" + bundle.Dir, "memory": memory, "timeout": 300, "config": config,
		"annotations": map[string]start{"mitosis-fn/start": how},
	})
	return app, fn, err
}

// redis starts a server that saves nothing, on a node of its own, and returns its host.
func (b *bench) redis() (string, error) {
	n, err := b.cluster.AddNode()
	if err != nil {
		return "", err
	}
	b.onClose(n.Close)
	host, _, _ := net.SplitHostPort(n.Addr)
	server, err := n.Start(exec.Command("redis-server", "--bind", host, "--protected-mode", "no", "--save", "", "--logfile", os.DevNull))
	if err != nil {
		return "", fmt.Errorf("%w (make bench installs it)", err)
	}
	b.onClose(func() error { server.Close(); return nil })
	return host, testbed.Await(func() error {
		conn, err := net.Dial("tcp", net.JoinHostPort(host, "6379"))
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

var errWrongAnswer = errors.New("a function gave a wrong answer")
