package shim

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/containerd/containerd/api/types/runc/options"
	generic "github.com/containerd/containerd/api/types/runtimeoptions/v1"
	"github.com/pelletier/go-toml/v2"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/runm-project/runm/internal/sibling"
	"github.com/runm-project/runm/internal/textfile"
)

// runmOptions turns the options that an engine gave into those of the stock task
// service, with runm as the binary unless they name another.
func runmOptions(given *anypb.Any) (*options.Options, error) {
	opts, err := decodeOptions(given)
	if err != nil {
		return nil, fmt.Errorf("read the options of %s: %w", runtimeType, err)
	}
	if opts.BinaryName == "" {
		opts.BinaryName, err = sibling.Path("runm")
	}
	return opts, err
}

// decodeOptions takes all that engines send to a runtime that is not runc's:
// nothing, runc's options all the same, or the generic type.
func decodeOptions(given *anypb.Any) (*options.Options, error) {
	opts := new(options.Options)
	if len(given.GetValue()) == 0 {
		return opts, nil
	}
	switch name := given.MessageName(); name {
	case proto.MessageName(opts):
		return opts, proto.Unmarshal(given.Value, opts)
	case "runtimeoptions.v1.Options", "cri.runtimeoptions.v1.Options":
		table, err := optionsTable(given.Value)
		if err != nil {
			return nil, err
		}
		return opts, toml.Unmarshal(table, opts)
	default:
		return nil, fmt.Errorf("they are of the unknown type %s: give runc's, or none", name)
	}
}

// optionsTable returns the TOML in generic options: the file that they name, or
// else the runtime's table in containerd's configuration, which 1.6 leaves out.
func optionsTable(encoded []byte) ([]byte, error) {
	var opts generic.Options
	if err := proto.Unmarshal(encoded, &opts); err != nil {
		return nil, err
	}
	if opts.ConfigPath != "" {
		return textfile.Read(opts.ConfigPath, textfile.MaxConfig)
	}
	return opts.ConfigBody, nil
}

// pack wraps options as containerd does, with no prefix to the type's name.
func pack(opts *options.Options) (*anypb.Any, error) {
	value, err := proto.Marshal(opts)
	return &anypb.Any{TypeUrl: string(proto.MessageName(opts)), Value: value}, err
}

// namesSystemdUnit reports whether a bundle's cgroup is given as
// slice:prefix:name. nerdctl and the CRI write that on a systemd host, but tell
// only runc's shim to use the systemd driver.
func namesSystemdUnit(bundle string) (bool, error) {
	data, err := textfile.Read(filepath.Join(bundle, "config.json"), textfile.MaxConfig)
	if err != nil {
		return false, err
	}
	var spec struct{ Linux struct{ CgroupsPath string } }
	if err := json.Unmarshal(data, &spec); err != nil {
		return false, fmt.Errorf("read the config.json in %s: %w", bundle, err)
	}
	path := spec.Linux.CgroupsPath
	return strings.Count(path, ":") == 2 && !strings.Contains(path, "/"), nil
}
