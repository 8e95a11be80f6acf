// Package image turns a function's image, which is containerd's or a bundle, into
// the OCI bundle that its containers run. Of runm it imports only call,
// libmitosis and textfile.
package image

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/fn/call"
)

// BundlePrefix begins an image that is the path of a bundle.
const BundlePrefix = "bundle:"

const (
	configFile = "config.json"
	rootfsDir  = "rootfs"
)

// Source is where images come from.
type Source struct {
	// Address is containerd's socket, and Namespace the one that has the images.
	Address, Namespace string
	// HostNetwork gives containerd's images the node's network, not only a loopback.
	HostNetwork bool
}

// Build makes the bundle of a function in dir, an empty directory with a name of its
// own. Call Remove afterwards, even if it fails.
func (s Source) Build(ctx context.Context, dir string, f call.Function) (err error) {
	var spec *specs.Spec
	if path, ok := strings.CutPrefix(f.Image, BundlePrefix); ok {
		spec, err = readBundle(path)
	} else {
		spec, err = s.mount(ctx, dir, f.Image)
	}
	if err != nil {
		return fmt.Errorf("image %s: %w", f.Image, err)
	}
	adapt(spec, f)
	config, err := json.Marshal(spec)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, configFile), config, 0o600)
}

// Remove undoes a Build, which may have been an earlier process's.
func (s Source) Remove(ctx context.Context, dir string) error {
	rootfs := filepath.Join(dir, rootfsDir)
	var released error
	if _, err := os.Lstat(rootfs); !errors.Is(err, fs.ErrNotExist) {
		_ = unix.Unmount(rootfs, unix.MNT_DETACH) // If it is still mounted, it can't be removed.
		if err := os.Remove(rootfs); err != nil {
			return err
		}
		released = s.release(ctx, dir)
	}
	return errors.Join(released, os.RemoveAll(dir))
}
