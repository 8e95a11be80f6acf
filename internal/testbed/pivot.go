package testbed

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Pivot makes a writable view of tree the root of the whole test bed. Of the old
// root it keeps Scratch, the kernel's file systems, and binds, which maps
// directories in the new root to their sources.
func Pivot(tree string, binds map[string]string) error {
	if err := requireInside(); err != nil {
		return err
	}
	root, err := mountOverlay(tree)
	if err != nil {
		return fmt.Errorf("mount an overlay on %s: %w", tree, err)
	}
	// A new sysfs shows the test bed's network devices, not the host's.
	if err := unix.Mount("sysfs", filepath.Join(root, "sys"), "sysfs", 0, ""); err != nil {
		return fmt.Errorf("mount /sys: %w", err)
	}
	all := map[string]string{"/dev": "/dev", "/proc": "/proc", "/run": "/run", cgroupRoot: cgroupRoot}
	maps.Copy(all, binds)
	for dir, source := range all {
		if err := bindDir(source, filepath.Join(root, dir), unix.MS_REC); err != nil {
			return err
		}
	}
	// Not with the mounts below it, of which the new root is one.
	if err := bindDir(Scratch(), filepath.Join(root, Scratch()), 0); err != nil {
		return err
	}

	if err := os.Chdir(root); err != nil {
		return err
	}
	if err := unix.PivotRoot(".", "."); err != nil {
		return fmt.Errorf("pivot into %s: %w", tree, err)
	}
	if err := unix.Unmount(".", unix.MNT_DETACH); err != nil {
		return fmt.Errorf("let go of the old root: %w", err)
	}
	// As on a host with systemd. The peers are all in the test bed.
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SHARED, ""); err != nil {
		return fmt.Errorf("share the new root: %w", err)
	}
	return os.Chdir("/")
}

func mountOverlay(lower string) (root string, err error) {
	dir, err := os.MkdirTemp(Scratch(), "root-")
	if err != nil {
		return "", err
	}
	root, upper, work := filepath.Join(dir, "root"), filepath.Join(dir, "upper"), filepath.Join(dir, "work")
	for _, part := range []string{root, upper, work} {
		if err := os.Mkdir(part, 0o755); err != nil {
			return "", err
		}
	}
	return root, unix.Mount("overlay", root, "overlay", 0, fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", lower, upper, work))
}

func bindDir(source, target string, flags uintptr) error {
	if err := os.MkdirAll(target, 0o755); err != nil {
		return err
	}
	if err := unix.Mount(source, target, "", unix.MS_BIND|flags, ""); err != nil {
		return fmt.Errorf("bind %s: %w", source, err)
	}
	return nil
}
