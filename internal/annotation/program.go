package annotation

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

// Program returns a digest of a container's image and command, which holds on
// this machine. The image is the layers of its root, or else the root itself.
func Program(rootfs string, args []string) (string, error) {
	mounts, err := procfs.Self.Mounts()
	if err != nil {
		return "", err
	}
	if rootfs, err = filepath.EvalSymlinks(rootfs); err != nil {
		return "", err
	}
	root := procfs.Mount{Point: rootfs}
	if i := slices.IndexFunc(mounts, func(m procfs.Mount) bool { return m.Point == rootfs }); i >= 0 {
		root = mounts[i]
	}
	var image []string
	for _, dir := range imageOf(root) {
		image = append(image, identify(dir))
	}
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q %q", image, args))), nil
}

// imageOf returns the directories that hold a root's image.
func imageOf(root procfs.Mount) []string {
	if len(root.Lower) == 0 {
		return []string{root.Point}
	}
	// To fit many layers into a mount's options, engines name them from their
	// store, in which a container's upper layer or root is two levels down.
	within := root.Upper
	if !filepath.IsAbs(within) {
		within = root.Point
	}
	layers := slices.Clone(root.Lower)
	for i, layer := range layers {
		if filepath.IsAbs(layer) {
			continue
		}
		if path := filepath.Join(within, "../..", layer); unix.Access(path, unix.F_OK) == nil {
			layers[i] = path
		}
	}
	if len(layers) > 1 && filepath.IsAbs(layers[0]) && isDockersOwn(layers[0]) {
		return layers[1:]
	}
	return layers
}

// dockersOwn is all that is in the layer which Docker puts above the image, anew
// for each container. Podman's store looks like Docker's, but has no such layer.
var dockersOwn = []string{
	".", ".dockerenv", "dev", "dev/console", "dev/pts", "dev/shm",
	"etc", "etc/hostname", "etc/hosts", "etc/mtab", "etc/resolv.conf", "proc", "sys",
}

func isDockersOwn(layer string) bool {
	if unix.Access(filepath.Join(layer, ".dockerenv"), unix.F_OK) != nil {
		return false
	}
	return fs.WalkDir(os.DirFS(layer), ".", func(path string, _ fs.DirEntry, err error) error {
		if !slices.Contains(dockersOwn, path) {
			return fs.ErrExist
		}
		return err
	}) == nil
}

// identify tells a directory from any that had its path before.
func identify(dir string) string {
	var st unix.Statx_t
	if !filepath.IsAbs(dir) || unix.Statx(unix.AT_FDCWD, dir, 0, unix.STATX_INO|unix.STATX_BTIME, &st) != nil {
		return dir
	}
	return fmt.Sprintln(dir, st.Dev_major, st.Dev_minor, st.Ino, st.Btime)
}
