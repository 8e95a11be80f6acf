package resume

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

func (t *table) planInotify(file int) {
	t.finish(file, t.hold(t.p.Call("make an inotify instance (is fs.inotify.max_user_instances too low?)", unix.SYS_INOTIFY_INIT1, 0).Result(), 0))
}

// planMarks comes when every stub has opened its files, so that a watch reports
// none of that.
func planMarks(p *stub.Program, r Request, found *findings, fds []descriptor.FD) {
	const setNextID = 0x40044900
	if !slices.ContainsFunc(fds, func(fd descriptor.FD) bool { return len(fd.Marks) > 0 }) {
		return
	}
	asBundle(p, r.Policy, found.stubCaps, func() {
		for _, fd := range fds {
			for _, m := range fd.Marks {
				p.Call("choose the id of an inotify watch", unix.SYS_IOCTL, fd.Number, setNextID, m.ID)
				p.Call("watch "+m.Path+", as the parent did", unix.SYS_INOTIFY_ADD_WATCH, fd.Number, m.Path, m.Mask|unix.IN_DONT_FOLLOW).Want(uint64(m.ID))
			}
		}
	})
}
