package capture

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

const inotifyLink = "anon_inode:inotify"

// mark is an inotify watch as fdinfo shows it: with no path.
type mark struct {
	descriptor.Mark
	target
}

func readMarks(dir procfs.Dir, fd int) ([]mark, error) {
	text, err := dir.Read("fdinfo/" + strconv.Itoa(fd))
	var marks []mark
	for line := range strings.Lines(string(text)) {
		if !strings.HasPrefix(line, "inotify ") {
			continue
		}
		var m mark
		if _, err := fmt.Sscanf(line, "inotify wd:%x ino:%x sdev:%x mask:%x", &m.ID, &m.number, &m.device, &m.Mask); err != nil {
			return nil, fmt.Errorf("read the inotify watches on fd %d: %w", fd, err)
		}
		if _, handle, ok := strings.Cut(line, "fhandle-type:"); ok {
			_, _ = fmt.Sscanf(handle, "%x f_handle:%x", &m.handleType, &m.handle) // It only saves a search.
		}
		marks = append(marks, m)
	}
	return marks, err
}

func (t *fileTable) describeMarks(f *openFile) ([]descriptor.Mark, error) {
	if hasEvents(holder{t.process, f.fd}) {
		return nil, t.refuse(fmt.Sprintf("has unread inotify events on fd %d", f.fd), "let it read them first")
	}
	marks, err := readMarks(t.dir, f.fd)
	if err == nil {
		err = t.job.watched.find(t.ctx, t.dir, marks)
	}
	if err != nil {
		return nil, err
	}
	var out []descriptor.Mark
	for _, m := range marks {
		if m.Path = t.job.watched[m.target]; m.Path == "" {
			what := fmt.Sprintf("has on fd %d an inotify watch (%d) of a file that was not found in the container, within the limit of %d files", f.fd, m.ID, maxSearched)
			return nil, t.refuse(what, "remove the watch before the prepare")
		}
		out = append(out, m.Mark)
	}
	slices.SortFunc(out, func(a, b descriptor.Mark) int { return a.ID - b.ID })
	return out, nil
}

// hasEvents reports unread ones. They can't be seen without taking them, nor made up.
func hasEvents(h holder) bool {
	fd, err := h.borrow()
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	return readiness(fd)&unix.POLLIN != 0
}

// seekWatched looks for the watched files while the parent still runs, so that
// the pause need only check them. That may cause events, which it lets the parent read.
func (j *job) seekWatched(ctx context.Context) {
	watchers := findWatchers(j.parent.Pid)
	for _, w := range watchers {
		marks, err := readMarks(w.dir, w.fd)
		_ = errors.Join(err, j.watched.find(ctx, w.dir, marks)) // The pause will try again.
	}
	const patience = 200 * time.Millisecond
	for began := time.Now(); slices.ContainsFunc(watchers, hasEvents) && time.Since(began) < patience; {
		time.Sleep(time.Millisecond)
	}
}

// findWatchers returns the inotify descriptors of a running tree, or most of them.
func findWatchers(pid int) (watchers []holder) {
	p := newProcess(pid)
	numbers, _ := p.dir.Numbers("fd")
	for _, fd := range numbers {
		if link, _ := p.dir.Link("fd/" + strconv.Itoa(fd)); link == inotifyLink {
			watchers = append(watchers, holder{p, fd})
		}
	}
	children, _ := procfs.Dir(p.dir.Path("task/" + strconv.Itoa(pid))).Children()
	for _, child := range children {
		watchers = append(watchers, findWatchers(child)...)
	}
	return watchers
}
