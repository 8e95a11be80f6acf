package image

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	containerd "github.com/containerd/containerd/v2/client"
	"github.com/containerd/containerd/v2/contrib/seccomp"
	"github.com/containerd/containerd/v2/core/containers"
	"github.com/containerd/containerd/v2/core/leases"
	"github.com/containerd/containerd/v2/core/mount"
	"github.com/containerd/containerd/v2/defaults"
	"github.com/containerd/containerd/v2/pkg/namespaces"
	"github.com/containerd/containerd/v2/pkg/oci"
	"github.com/containerd/errdefs"
	"github.com/distribution/reference"
	"github.com/opencontainers/image-spec/identity"
	"github.com/opencontainers/runtime-spec/specs-go"
)

// Fn runs every image as this user, with no capabilities.
const fnUser = 1000

// keyOf names the lease and the snapshot of the bundle in dir.
func keyOf(dir string) string { return "mitosis-fn-" + filepath.Base(dir) }

func (s Source) connect() (*containerd.Client, error) {
	// The client would wait for a socket that is not there.
	if _, err := os.Stat(s.Address); err != nil {
		return nil, fmt.Errorf("containerd is not running (%w); start it, give --containerd, or use %sPATH", err, BundlePrefix)
	}
	return containerd.New(s.Address)
}

// mount makes a root of an image in dir, and returns its configuration.
func (s Source) mount(ctx context.Context, dir, name string) (*specs.Spec, error) {
	client, err := s.connect()
	if err != nil {
		return nil, err
	}
	defer client.Close()

	// The directory comes first: it tells Remove that there may be a lease.
	key, rootfs := keyOf(dir), filepath.Join(dir, rootfsDir)
	if err := os.Mkdir(rootfs, 0o755); err != nil {
		return nil, err
	}
	ctx = namespaces.WithNamespace(ctx, s.Namespace)
	if _, err := client.LeasesService().Create(ctx, leases.WithID(key)); err != nil {
		return nil, err
	}
	ctx = leases.WithLease(ctx, key)

	image, err := s.find(ctx, client, name)
	if err != nil {
		return nil, err
	}
	if err := image.Unpack(ctx, defaults.DefaultSnapshotter); err != nil {
		return nil, err
	}
	layers, err := image.RootFS(ctx)
	if err != nil {
		return nil, err
	}
	// No container writes to it, but runm has mount points to make.
	mounts, err := client.SnapshotService(defaults.DefaultSnapshotter).Prepare(ctx, key, identity.ChainID(layers).String())
	if err != nil {
		return nil, err
	}
	if err := mount.All(mounts, rootfs); err != nil {
		return nil, err
	}
	return oci.GenerateSpec(ctx, client, &containers.Container{ID: key}, s.options(rootfs, image)...)
}

// find takes a name as it is, or in Docker's short form, and pulls what is missing.
func (s Source) find(ctx context.Context, client *containerd.Client, name string) (containerd.Image, error) {
	full, err := reference.ParseDockerRef(name)
	if err != nil {
		return nil, fmt.Errorf("%w; give an image's name, or %sPATH", err, BundlePrefix)
	}
	for _, name := range []string{name, full.String()} {
		if image, err := client.GetImage(ctx, name); !errdefs.IsNotFound(err) {
			return image, err
		}
	}
	image, err := client.Pull(ctx, full.String())
	if err != nil {
		return nil, fmt.Errorf("containerd's namespace %q lacks it, and it can't be pulled (%w); pull or import it with ctr, on every node", s.Namespace, err)
	}
	return image, nil
}

func (s Source) options(rootfs string, image containerd.Image) []oci.SpecOpts {
	options := []oci.SpecOpts{
		oci.WithRootFSPath(rootfs), oci.WithImageConfig(image), oci.WithHostname("fn"),
		oci.WithCapabilities(nil), seccomp.WithDefaultProfile(),
		func(_ context.Context, _ oci.Client, _ *containers.Container, spec *specs.Spec) error {
			spec.Process.User = specs.User{UID: fnUser, GID: fnUser}
			return nil
		},
	}
	if s.HostNetwork {
		options = append(options, oci.WithHostNamespace(specs.NetworkNamespace), oci.WithHostHostsFile, oci.WithHostResolvconf)
	}
	return options
}

// release lets containerd collect the snapshot of the bundle in dir.
func (s Source) release(ctx context.Context, dir string) error {
	client, err := s.connect()
	if err != nil {
		return err
	}
	defer client.Close()
	err = client.LeasesService().Delete(namespaces.WithNamespace(ctx, s.Namespace), leases.Lease{ID: keyOf(dir)})
	if errdefs.IsNotFound(err) {
		return nil
	}
	return err
}
