package capture

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/opencontainers/cgroups"

	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/procfs"
)

// privateMemory returns what a running process and its descendants have of their own.
func privateMemory(pid int) (bytes uint64) {
	for _, pid := range append(descendants(pid), pid) {
		// One that has gone needs nothing.
		status := procfs.Process(pid).Record("status")
		for _, key := range []string{"RssAnon", "VmPTE"} {
			n, _ := strconv.ParseUint(strings.TrimSuffix(status.Text(key), " kB"), 10, 64)
			bytes += n << 10
		}
	}
	return bytes
}

// hasRoomForShadows reports whether the parent could rewrite all of its memory
// while shadows hold the old pages, which stay charged to it, and still be
// under every limit above it.
func hasRoomForShadows(parent *Parent) (bool, error) {
	return hasRoom(parent.Cgroups, sync.OnceValue(func() uint64 { return privateMemory(parent.Pid) }))
}

// hasRoom asks how many bytes are frozen only if there is a limit.
func hasRoom(paths map[string]string, frozen func() uint64) (bool, error) {
	need := func() uint64 { return frozen() + frozen()/8 + 1<<20 }

	path, limitFile, usageFile, cacheKey := paths["memory"], "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
	if cgroups.IsCgroup2UnifiedMode() {
		path, limitFile, usageFile, cacheKey = paths[""], "memory.max", "memory.current", "inactive_file"
	}
	for ; strings.HasPrefix(path, host.CgroupRoot); path = filepath.Dir(path) {
		limit, err := cgroupNumber(path, limitFile, "")
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, strconv.ErrSyntax) || limit > 1<<62 { // No limit.
			continue
		}
		usage, usageErr := cgroupNumber(path, usageFile, "")
		cache, cacheErr := cgroupNumber(path, "memory.stat", cacheKey+" ")
		if err := errors.Join(err, usageErr, cacheErr); err != nil {
			return false, err
		}
		if usage+need() > limit+cache {
			return false, nil
		}
	}
	return true, nil
}

// cgroupNumber reads the number on the first line that has the given prefix.
func cgroupNumber(dir, file, prefix string) (uint64, error) {
	b, err := procfs.Dir(dir).Read(file)
	if err != nil {
		return 0, err
	}
	for line := range strings.Lines(string(b)) {
		if value, ok := strings.CutPrefix(line, prefix); ok {
			return strconv.ParseUint(strings.TrimSpace(value), 10, 64)
		}
	}
	return 0, nil
}

func joinOwnCgroups(pid int) error {
	hierarchies, err := host.Cgroups()
	for _, h := range hierarchies {
		err = errors.Join(err, cgroups.WriteCgroupProc(h.Own, pid))
	}
	return err
}
