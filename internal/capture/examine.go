package capture

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/store"
)

// Findings are what a dry run has to say, one sentence each.
type Findings struct {
	// Obstacles would make a prepare fail.
	Obstacles []string
	// Resets would be different in a child.
	Resets []string
}

// Examine is a Prepare that goes on after a refusal, and keeps nothing.
func (c *Capturer) Examine(ctx context.Context, parent *Parent, pages *store.Store) (Findings, error) {
	j := &job{Capturer: c, parent: parent, pages: pages, dry: true}
	frozen, err := j.start(ctx)
	if errors.Is(err, errExited) || ctx.Err() != nil && err != nil {
		return Findings{}, err
	}
	if err == nil {
		frozen.Close()
		j.findResets(frozen.Descriptor)
	}

	f := Findings{Resets: j.resets}
	for _, obstacle := range append(j.refusals, err) {
		if obstacle != nil {
			f.Obstacles = append(f.Obstacles, obstacle.Error())
		}
	}
	return f, nil
}

// reset notes for a dry run that a child would lack something that p has.
func (j *job) reset(p *process, what string) {
	if j.dry {
		j.resets = append(j.resets, fmt.Sprintf("process %d (%s) %s", p.id, p.name, what))
	}
}

// findResets adds those that the descriptor shows.
func (j *job) findResets(d *descriptor.Descriptor) {
	told := make(map[int]bool)
	for _, p := range j.tree.processes {
		for _, fd := range p.out.FDs {
			if what := resetOfFile(d, &d.Files[fd.File]); what != "" && !told[fd.File] {
				j.reset(p, fmt.Sprintf("has on fd %d %s", fd.Number, what))
				told[fd.File] = true
			}
		}
		for _, m := range p.out.Memory.Mappings {
			if m.WipeOnFork && slices.ContainsFunc(p.areas, func(a procfs.Area) bool { return a.Has(m.Start) }) {
				j.reset(p, fmt.Sprintf("has wipe-on-fork memory at %v, which a child reads as zeros", m.Span))
			}
		}
	}
	j.findLeftOut()
}

func resetOfFile(d *descriptor.Descriptor, f *descriptor.File) string {
	if f.Kind != descriptor.SocketFile {
		return ""
	}
	switch s := &d.Sockets[f.Index]; {
	case s.State == descriptor.Reset:
		return "a TCP connection, which a child finds reset"
	case s.State == descriptor.Widowed:
		return "a Unix socket whose peer is not forked, and which a child finds closed"
	case s.State == descriptor.Listening:
		return "a listening socket, which a child binds again with an empty queue"
	case s.Domain == unix.AF_NETLINK:
		return "a netlink socket, which a child makes again in its own network with an empty queue"
	case s.Domain != unix.AF_UNIX && s.Type == unix.SOCK_DGRAM:
		return "a UDP socket, which a child makes again with an empty queue"
	}
	return ""
}

// findLeftOut looks in the container's own /proc for what exec has started.
func (j *job) findLeftOut() {
	proc, _, err := j.dir.Lookup("/proc", unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return
	}
	defer unix.Close(proc)
	var fs unix.Statfs_t
	if unix.Fstatfs(proc, &fs) != nil || fs.Type != unix.PROC_SUPER_MAGIC {
		return
	}
	inner := procfs.Dir(procfs.Self.FD(proc))
	for id := range inner.Processes() {
		stat, err := procfs.Dir(inner.Path(strconv.Itoa(id))).Stat()
		if err == nil && id != 1 && stat.Parent() == 0 {
			j.reset(&process{id: id, name: stat.Name}, "was started by exec, and is left out with all that it has started")
		}
	}
}
