package archive

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/testbed/cost"
)

func TestSizesThatAFileOnlyClaimsTakeNoMemory(t *testing.T) {
	index := (&Head{Layers: []span.Set{{{End: maxAddress}}}}).encodeIndex()
	for _, file := range [][]byte{chained(append([]byte(magic), unhex("0001 10000000 10000000")...)), withIndex(index)} {
		cost.AtMost(t, 0, func() { refused(t, file, ErrTruncated, "it ends at byte") })
	}
}

// Each page is a span of its own, which is the worst case.
func BenchmarkExportAndImport(b *testing.B) {
	for _, pages := range []uint64{2500, 25_000} {
		b.Run(fmt.Sprint(pages), func(b *testing.B) {
			h := Head{Layers: make([]span.Set, 1)}
			for i := range pages {
				h.Layers[0].Add(span.Page(2 * i * span.PageSize))
			}
			file := bytes.NewBuffer(export(b, h))
			cost.Loop(b, func() error {
				file.Reset()
				if err := Write(b.Context(), file, h, pattern); err != nil {
					return err
				}
				r, err := NewReader(file)
				if err != nil {
					return err
				}
				return r.Pages(b.Context(), func(int, span.Set, []byte) error { return nil })
			})
		})
	}
}
