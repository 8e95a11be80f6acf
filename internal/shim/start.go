package shim

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"

	bootstrap "github.com/containerd/containerd/api/runtime/bootstrap/v1"
	"github.com/containerd/containerd/v2/pkg/atomicfile"
	"github.com/containerd/containerd/v2/pkg/namespaces"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
)

// startForOldContainerd serves the start command of a containerd before 2.3,
// which pkg/shim refuses. Those pass their parameters as flags, with the
// runtime's options on stdin, and all take a bare address for an answer. Any
// other call is left as it was found.
func startForOldContainerd(ctx context.Context, m manager, args []string) (started bool, _ error) {
	params, ok := parseStart(args)
	if !ok {
		return false, nil
	}
	input, err := io.ReadAll(os.Stdin)
	if err != nil {
		return false, fmt.Errorf("read stdin: %w", err)
	}
	if isBootstrap(input, params) {
		return false, unread(input)
	}

	given := new(anypb.Any)
	if err := proto.Unmarshal(input, given); err != nil {
		return false, fmt.Errorf("read the runtime's options: %w", err)
	}
	opts, err := runmOptions(given)
	if err != nil {
		return false, err
	}
	if err := params.AddExtension(opts); err != nil {
		return false, err
	}
	result, err := m.Start(namespaces.WithNamespace(ctx, params.Namespace), params)
	if err != nil {
		return false, err
	}
	if err := recordAddress(result.Address); err != nil {
		return false, fmt.Errorf("record the shim's address: %w", err)
	}
	_, err = fmt.Print(result.Address)
	return true, err
}

// parseStart returns what the command line says, if it is a start command.
func parseStart(args []string) (*bootstrap.BootstrapParams, bool) {
	params := &bootstrap.BootstrapParams{
		ContainerdTtrpcAddress: os.Getenv("TTRPC_ADDRESS"),
		LogLevel:               bootstrap.LogLevel_LOG_LEVEL_INFO,
	}
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&params.InstanceID, "id", "", "")
	flags.StringVar(&params.Namespace, "namespace", "", "")
	flags.StringVar(&params.ContainerdGrpcAddress, "address", "", "")
	flags.StringVar(&params.ContainerdBinary, "publish-binary", "", "")
	debug := flags.Bool("debug", false, "")
	if flags.Parse(args) != nil || flags.Arg(0) != "start" {
		return nil, false
	}
	if *debug {
		params.LogLevel = bootstrap.LogLevel_LOG_LEVEL_DEBUG
	}
	return params, true
}

// isBootstrap reports whether input is the message that containerd sends since
// 2.3. Options decode as one too, but they don't name the task.
func isBootstrap(input []byte, flags *bootstrap.BootstrapParams) bool {
	var sent bootstrap.BootstrapParams
	return proto.Unmarshal(input, &sent) == nil && sent.InstanceID == flags.InstanceID && sent.Namespace == flags.Namespace
}

// unread lets os.Stdin yield input once more.
func unread(input []byte) error {
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	go func() {
		defer w.Close()
		_, _ = w.Write(input) // The reader reports a short message.
	}()
	os.Stdin = r
	return nil
}

// recordAddress leaves the address in the bundle, where containerd 1.6 and 1.7
// look for it when they restart.
func recordAddress(address string) error {
	file, err := atomicfile.New("address", 0o644)
	if err != nil {
		return err
	}
	if _, err := io.WriteString(file, address); err != nil {
		_ = file.Cancel()
		return err
	}
	return file.Close()
}
