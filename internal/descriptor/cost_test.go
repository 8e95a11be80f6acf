package descriptor

import (
	"fmt"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/lineage"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/testbed/cost"
)

// growths each add the ith thing of a kind to the sample.
var growths = map[string]func(d *Descriptor, i int){
	"mappings": func(d *Descriptor, i int) {
		at, memory := pages(100+2*uint64(i), 1), &d.Processes[0].Memory
		memory.Mappings, d.Extents = append(memory.Mappings, Mapping{Span: at}), append(d.Extents, Extent{Span: at, Offset: at.Start})
	},
	"sockets": func(d *Descriptor, i int) {
		d.Processes[0].FDs = append(d.Processes[0].FDs, FD{Number: 10 + i, File: len(d.Files)})
		d.Files = append(d.Files, File{Kind: SocketFile, Index: i})
		d.Sockets = append(d.Sockets, Socket{Domain: unix.AF_UNIX, Type: unix.SOCK_STREAM})
	},
	"written": func(d *Descriptor, i int) {
		at := pages(uint64(i), 1).Plus(ContentsBase)
		d.Written = append(d.Written, Written{Path: fmt.Sprint("/tmp/", i), Mode: unix.S_IFREG, Offset: at.Start, Size: 1, Data: span.Set{at}})
	},
	"daemons": func(d *Descriptor, i int) {
		p := sample().Processes[0]
		p.Kin = lineage.Kin{ID: 3 + 2*i, Parent: 1, Group: 2 + 2*i, Session: 2 + 2*i}
		p.Threads[0].ID = p.ID
		d.Processes = append(d.Processes, p)
	},
	"zombies": func(d *Descriptor, i int) {
		d.Zombies = append(d.Zombies, Zombie{Place: Place{Kin: lineage.Kin{ID: 2 + i, Parent: 1, Group: 1, Session: 1}}})
	},
}

func BenchmarkDecode(b *testing.B) {
	for kind, grow := range growths {
		for _, n := range []int{1000, 10_000} {
			b.Run(fmt.Sprint(kind, "/", n), func(b *testing.B) {
				d := sample()
				for i := range n {
					grow(d, i)
				}
				encoded := encode(b, d)
				cost.Loop(b, func() error {
					_, err := Decode(encoded)
					return err
				})
			})
		}
	}
}
