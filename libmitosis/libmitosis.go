// Package libmitosis forks containers, on this machine or onto another.
//
// Prepare makes a seed of a running container, Fork starts a child of a seed,
// and Reclaim frees a seed. Each is a request to the node's daemon, which is
// started if none runs: mitosisd must be beside the program or on PATH. The
// caller needs root. The package needs no cgo, and of runm it imports only
// internal/control and internal/ref.
//
// A later release may add any field to a struct, so name the fields that you set,
// and don't compare structs.
package libmitosis

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
)

// Why a ref or a name may not lead to a seed. Test for them with errors.Is.
var (
	ErrMalformed    = ref.ErrMalformed
	ErrWrongCluster = ref.ErrForeign
	ErrWrongKey     = ref.ErrWrongKey
	ErrUnknown      = ref.ErrUnknown
	ErrExpired      = ref.ErrExpired
	ErrReclaimed    = ref.ErrReclaimed
)

// Node is a node on this machine. The zero value is the one that runm uses
// when it is given no flags.
type Node struct {
	// Dir is runm's --node. Empty means $RUNM_NODE, or else /run/runm.
	Dir string
	// Root is runm's --root, where containers have their state. Empty means
	// /run/runc. An engine has its own, such as /run/containerd/runc/NAMESPACE.
	Root string
	// Scope is where seeds' names are valid. Empty means "default", except that
	// Prepare names the seed of an engine's container in that container's
	// namespace, such as "moby" under Docker.
	Scope string
}

func (n Node) root() (string, error) { return filepath.Abs(cmp.Or(n.Root, "/run/runc")) }

// PrepareOptions are the choices of a Prepare.
type PrepareOptions struct {
	// Name, if set, names the seed on the node, or in its cluster, in place of any
	// that had it.
	Name string
	// TTL is how long the seed lasts after its last use. Zero means an hour.
	TTL time.Duration
	// Replicas is how many other nodes of the cluster get a copy, in the background,
	// by which the seed and its children outlive this node.
	Replicas int
}

// Prepare makes a seed of the running container id, which runs on, and returns
// its ref. The id is the whole of one under Root. The ref carries the seed's
// key: keep it as secret as the container's memory.
func (n Node) Prepare(ctx context.Context, id string, opts PrepareOptions) (string, error) {
	root, err := n.root()
	if err != nil {
		return "", err
	}
	reply, err := control.Prepare.Once(ctx, n.Dir, control.PrepareRequest{
		Container: control.Container{Root: root, ID: id}, Name: opts.Name, Scope: n.Scope, TTL: opts.TTL, Replicas: opts.Replicas,
	})
	if err != nil {
		return "", fmt.Errorf("cannot prepare %s: %w", id, err)
	}
	return reply.Ref, nil
}

// Renew starts a seed's time to live again, as every Fork does. The seed is a ref
// or a name.
func (n Node) Renew(ctx context.Context, seed string) error {
	if _, err := control.Renew.Once(ctx, n.Dir, control.RenewRequest{Seed: control.Seed{Word: seed, Scope: n.Scope}}); err != nil {
		return fmt.Errorf("cannot renew %s: %w", ref.Redact(seed), err)
	}
	return nil
}

// Reclaim lets no new child of a seed start, on any node. Its memory is freed
// when the last child has gone. The seed is a ref or a name.
func (n Node) Reclaim(ctx context.Context, seed string) error {
	if _, err := control.Reclaim.Once(ctx, n.Dir, control.Seed{Word: seed, Scope: n.Scope}); err != nil {
		return fmt.Errorf("cannot reclaim %s: %w", ref.Redact(seed), err)
	}
	return nil
}

// Prepare is Node.Prepare on the default node.
func Prepare(ctx context.Context, id string, opts PrepareOptions) (string, error) {
	return Node{}.Prepare(ctx, id, opts)
}

// Fork is Node.Fork on the default node.
func Fork(ctx context.Context, seed string, opts ForkOptions) (*Child, error) {
	return Node{}.Fork(ctx, seed, opts)
}

// Reclaim is Node.Reclaim on the default node.
func Reclaim(ctx context.Context, seed string) error { return Node{}.Reclaim(ctx, seed) }
