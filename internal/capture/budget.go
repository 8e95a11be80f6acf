package capture

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// Budget is what a prepare may take of the daemon. A parent's own limits don't bound
// that: with one written page of a sparse file, it brings all of its mapping.
type Budget struct {
	// Bytes bounds the store, and Cure says how to get under it.
	Bytes uint64
	Cure  string
	// Count, unless it is zero, bounds each kind of thing that takes descriptors.
	Count int
}

func (b Budget) tooLarge() error {
	return fmt.Errorf("its seed would take more than %d MiB; %s", b.Bytes>>20, b.Cure)
}

func (b Budget) checkCount(n int, what string) error {
	if b.Count > 0 && n > b.Count {
		return fmt.Errorf("it has more than %d %s; raise the daemon's RLIMIT_NOFILE, or prepare it with `runm checkpoint`", b.Count, what)
	}
	return nil
}

// isSolid reports whether st is of a regular file that surely has no holes.
func isSolid(st *unix.Stat_t) bool {
	return st.Mode&unix.S_IFMT == unix.S_IFREG && st.Blocks*512 >= st.Size
}

// checkSize comes before the shadows are drained, and the mapped files hashed.
func (j *job) checkSize() error {
	budget := j.parent.Budget
	if j.frozen.Bytes = j.pages.Bytes() + j.frozen.InShadow.Len(); j.frozen.Bytes > budget.Bytes {
		return budget.tooLarge()
	}
	var holes uint64
	for i, held := range j.frozen.files {
		if held.file == nil || j.frozen.Descriptor.MappedFiles[i].Path == "" || isSolid(&held.stat) {
			continue
		}
		all := span.Span{End: span.RoundUp(uint64(held.stat.Size))}
		data, err := dataIn(held.file, all)
		if err != nil {
			return fmt.Errorf("read the mapped file %s: %w", held.path, err)
		}
		if holes += all.Len() - data.Len(); holes > budget.Bytes {
			return fmt.Errorf("with %s, its mapped files have more than %d MiB of holes to hash; unmap that before the prepare", held.path, budget.Bytes>>20)
		}
	}
	return nil
}
