package archive

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"sync"

	"github.com/runm-project/runm/internal/span"
)

// readsInFlight hides the round trips of reads that cross a network.
const readsInFlight = 4

// Write streams a seed to w. It calls read, from several goroutines at once, to
// fill buf with up to 1 MiB of a layer's pages, back to back; no call outlasts
// Write.
func Write(ctx context.Context, w io.Writer, h Head, read func(ctx context.Context, layer int, pages span.Set, buf []byte) error) error {
	out := &writer{w: w}
	if err := out.head(&h); err != nil {
		return err
	}

	var reads sync.WaitGroup
	defer reads.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	var queue []pending
	for layer, pages := range chunks(h.Layers) {
		var buf []byte
		if len(queue) < readsInFlight {
			buf = make([]byte, chunkSize)
		} else {
			if err := out.chunk(ctx, queue[0]); err != nil {
				return err
			}
			buf, queue = queue[0].buf, queue[1:]
			clear(buf)
		}
		next := pending{layer: layer, buf: buf[:pages.Len()], filled: make(chan error, 1)}
		reads.Go(func() { next.filled <- read(ctx, layer, pages, next.buf) })
		queue = append(queue, next)
	}
	for _, next := range queue {
		if err := out.chunk(ctx, next); err != nil {
			return err
		}
	}
	return nil
}

// pending is a chunk that is being read.
type pending struct {
	layer  int
	buf    []byte
	filled chan error
}

type writer struct {
	w   io.Writer
	sum chain
}

func (w *writer) head(h *Head) error {
	index := h.encodeIndex()
	err := h.validate()
	if err == nil {
		err = validateSizes(uint64(len(index)), uint64(len(h.Descriptor)))
	}
	if err != nil {
		return fmt.Errorf("the seed does not fit the file format: %w", err)
	}
	preamble := binary.BigEndian.AppendUint16([]byte(magic), version)
	preamble = appendCount(appendCount(preamble, len(index)), len(h.Descriptor))
	for _, part := range [][]byte{preamble, index, h.Descriptor} {
		if err := w.part(part); err != nil {
			return err
		}
	}
	return nil
}

func (w *writer) chunk(ctx context.Context, p pending) error {
	if err := <-p.filled; err != nil {
		return fmt.Errorf("read layer %d: %w", p.layer, err)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return w.part(p.buf)
}

func (w *writer) part(part []byte) error {
	w.sum.add(part)
	for _, b := range [][]byte{part, w.sum[:]} {
		if _, err := w.w.Write(b); err != nil {
			return fmt.Errorf("write the exported seed: %w", err)
		}
	}
	return nil
}
