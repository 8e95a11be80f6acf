// Package shim is the containerd runtime io.containerd.mitosis.v2: containerd's
// own task service for runc, pointed at runm, and taught the protocols of every
// containerd since 1.6.
//
// It knows nothing of forks, which reach runm as annotations in the bundle. It
// imports only sibling and textfile of this module, and only the shim's main may import
// it, so that runm never links containerd.
package shim

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"

	"github.com/containerd/containerd/api/types"
	runcmanager "github.com/containerd/containerd/v2/cmd/containerd-shim-runc-v2/manager"
	"github.com/containerd/containerd/v2/pkg/shim"
	"github.com/containerd/plugin/registry"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
)

const runtimeType = "io.containerd.mitosis.v2"

// Main does what containerd asks for on the command line. It exits on failure.
func Main() {
	ctx := context.Background()
	m := manager{runcmanager.NewShimManager(runtimeType)}
	started, err := startForOldContainerd(ctx, m, os.Args[1:])
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", runtimeType, err)
		os.Exit(1)
	}
	if started {
		return
	}
	var tasks service
	registry.Register(tasks.registration())
	shim.RunShim(ctx, m)
	tasks.flush()
}

// A manager starts the shim's server, and cleans up after one that died.
type manager struct{ shim.Shim }

// Info reports runm's features, where the stock manager would report runc's.
func (m manager) Info(ctx context.Context, stdin io.Reader) (*types.RuntimeInfo, error) {
	input, err := io.ReadAll(stdin)
	if err != nil {
		return nil, err
	}
	given := new(anypb.Any)
	if err := proto.Unmarshal(input, given); err != nil {
		return nil, fmt.Errorf("read the runtime's options: %w", err)
	}
	opts, err := runmOptions(given)
	if err != nil {
		return nil, err
	}
	packed, err := pack(opts)
	if err != nil {
		return nil, err
	}
	if input, err = proto.Marshal(packed); err != nil {
		return nil, err
	}
	return m.Shim.Info(ctx, bytes.NewReader(input))
}
