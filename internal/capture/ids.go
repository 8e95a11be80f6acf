package capture

import "slices"

// These turn an id that the daemon sees into the container's, or into 0 if it is
// of nothing that is forked.

func (t *tree) processID(outer int) int {
	for _, p := range slices.Concat(t.processes, t.zombies) {
		if p.pid == outer {
			return p.id
		}
	}
	return 0
}

func (t *tree) groupID(outer int) int {
	for _, p := range t.processes {
		if ids := p.status.Numbers("NSpgid", 10); len(ids) > 0 && int(ids[0]) == outer {
			return p.out.Group
		}
	}
	return 0
}

func (p *process) threadID(outer int) int {
	for _, t := range p.threads {
		if t.tid == outer {
			return t.id()
		}
	}
	return 0
}
