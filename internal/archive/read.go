package archive

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/runm-project/runm/internal/span"
)

// Reader reads what Write wrote.
type Reader struct {
	Head Head

	in     *bufio.Reader
	offset uint64
	sum    chain
}

// NewReader reads and verifies the head.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{in: bufio.NewReader(in)}
	if err := r.identify(); err != nil {
		return nil, err
	}
	preamble, err := r.part("the preamble", uint64(preambleSize), nil)
	if err != nil {
		return nil, err
	}
	sizes := fields{rest: preamble[len(magic)+2:]}
	indexSize, descriptorSize := sizes.number(4), sizes.number(4)
	if err := validateSizes(indexSize, descriptorSize); err != nil {
		return nil, corrupt("the preamble is invalid: %w", err)
	}

	index, err := r.part("the index", indexSize, nil)
	if err != nil {
		return nil, err
	}
	if r.Head, err = decodeIndex(index); err != nil {
		return nil, corrupt("the index is invalid: %w", err)
	}
	if r.Head.Descriptor, err = r.part("the descriptor", descriptorSize, nil); err != nil {
		return nil, err
	}
	return r, nil
}

// Pages reads the rest of the file, and gives each verified chunk to store,
// which must not keep buf. The file is whole only if Pages returns nil.
func (r *Reader) Pages(ctx context.Context, store func(layer int, pages span.Set, buf []byte) error) (err error) {
	var buf []byte
	for layer, pages := range chunks(r.Head.Layers) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if buf, err = r.part(fmt.Sprintf("a chunk of layer %d", layer), pages.Len(), buf); err != nil {
			return err
		}
		if err := store(layer, pages, buf); err != nil {
			return fmt.Errorf("store layer %d: %w", layer, err)
		}
	}
	switch _, err := r.in.ReadByte(); {
	case err == nil:
		return corrupt("more follows its end, at byte %d", r.offset)
	case !errors.Is(err, io.EOF):
		return unreadable(err)
	}
	return nil
}

// identify checks as much of the magic and the version as the file has.
func (r *Reader) identify() error {
	start, err := r.in.Peek(preambleSize)
	switch {
	case err != nil && !ended(err):
		return unreadable(err)
	case len(start) == 0:
		return fmt.Errorf("%w: it is empty; check that `runm seed export` succeeded", ErrNotSeed)
	case !strings.HasPrefix(magic, string(start[:min(len(start), len(magic))])):
		start, _ = r.in.Peek(tarMagicAt + len(tarMagic)) // A shorter file is no tar.
		return fmt.Errorf("%w: %s", ErrNotSeed, guess(string(start)))
	case len(start) < len(magic)+2:
		return nil
	}
	switch v := binary.BigEndian.Uint16(start[len(magic):]); {
	case v > version:
		return fmt.Errorf("%w: it has version %d, and this runm reads version %d; upgrade this node", ErrVersion, v, version)
	case v < version:
		return corrupt("the preamble gives version %d, which never existed", v)
	}
	return nil
}

const tarMagic, tarMagicAt = "ustar", 257

// guess says what a file is instead, and what to do.
func guess(start string) string {
	switch {
	case strings.HasPrefix(start, "\x1f\x8b"):
		return "it looks like gzip; decompress it first, with `gzip -d`"
	case strings.HasPrefix(start, "\x28\xb5\x2f\xfd"):
		return "it looks like zstd; decompress it first, with `zstd -d`"
	case len(start) > tarMagicAt && strings.HasPrefix(start[tarMagicAt:], tarMagic):
		return "it looks like a tar archive; if a seed is inside, extract it first, with `tar -x`"
	}
	return fmt.Sprintf("it does not begin with %q; pass a file that `runm seed export` wrote", strings.TrimSpace(magic))
}

// part reads and verifies the next part, in buf if that has room. It allocates
// no more than a chunk, or as much again as has arrived, ahead of the bytes.
func (r *Reader) part(name string, size uint64, buf []byte) ([]byte, error) {
	start := r.offset
	for buf = buf[:0]; uint64(len(buf)) < size; {
		have := len(buf)
		more := min(int(size)-have, max(have, chunkSize))
		buf = slices.Grow(buf, more)[:have+more]
		if err := r.fill(name, buf[have:]); err != nil {
			return nil, err
		}
	}
	var stated chain
	if err := r.fill(name, stated[:]); err != nil {
		return nil, err
	}
	if r.sum.add(buf); r.sum != stated {
		return nil, corrupt("%s, in bytes %d to %d, does not match its checksum", name, start, r.offset-1)
	}
	return buf, nil
}

func (r *Reader) fill(name string, buf []byte) error {
	n, err := io.ReadFull(r.in, buf)
	r.offset += uint64(n)
	if ended(err) {
		return fmt.Errorf("%w: it ends at byte %d, in %s; copy or export it again", ErrTruncated, r.offset, name)
	}
	if err != nil {
		return unreadable(err)
	}
	return nil
}

func ended(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

func unreadable(err error) error { return fmt.Errorf("read the exported seed: %w", err) }

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %w; copy or export it again", ErrCorrupt, fmt.Errorf(format, args...))
}
