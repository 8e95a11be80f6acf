package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/docker/go-units"

	"github.com/runm-project/runm/internal/archive"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/transport"
)

// streamOf returns the socket that came with a request, which ends with ctx.
func streamOf(ctx context.Context, session *control.Session) (_ net.Conn, done func(), _ error) {
	if len(session.Files) != 1 {
		return nil, nil, errors.New("that request takes one socket")
	}
	conn, err := net.FileConn(session.Files[0])
	if err != nil {
		return nil, nil, err
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	return conn, func() {
		stop()
		conn.Close()
	}, nil
}

func (n *node) export(ctx context.Context, session *control.Session, given control.Seed) (control.None, error) {
	stream, done, err := streamOf(ctx, session)
	if err != nil {
		return control.None{}, err
	}
	defer done()
	s, err := n.useSeed(ctx, given, false)
	if err != nil {
		return control.None{}, err
	}
	defer s.release()
	if !s.isKeeper() {
		_ = n.hold(ctx, s, transport.Holder{}) // It may have all the pages.
	}
	head := archive.Head{Descriptor: s.encoded, Program: s.program}
	if s.update(func() { head.TTL, err = s.TTL, s.gone }); err != nil {
		return control.None{}, err
	}
	head.Read, head.Written = s.memory.WorkingSet.Pages()
	for layer := range s.lenders {
		head.Layers = append(head.Layers, s.memory.Used(layer))
	}
	session.Emit(control.Event{Total: head.Bytes() + uint64(len(s.encoded))})
	return control.None{}, archive.Write(ctx, stream, head, s.memory.ReadLayer)
}

func (n *node) importSeed(ctx context.Context, session *control.Session, r control.ImportRequest) (_ control.PrepareReply, err error) {
	var as name
	if r.Name != "" {
		as, err = parseName(r.Name, r.Scope)
	}
	if err := cmp.Or(err, n.checkReplicas(r.Replicas)); err != nil {
		return control.PrepareReply{}, err
	}
	stream, done, err := streamOf(ctx, session)
	if err != nil {
		return control.PrepareReply{}, err
	}
	defer done()
	file, err := archive.NewReader(stream)
	if err != nil {
		return control.PrepareReply{}, err
	}
	s := n.newSeed(ref.New(n.cluster, n.addr))
	if err = n.load(ctx, s, file); err == nil {
		s.begin(cmp.Or(r.TTL, max(file.Head.TTL, 0)), r.Replicas)
		s.DrainTime = time.Nanosecond
		err = n.save(s)
	}
	if err != nil {
		s.free()
		return control.PrepareReply{}, err
	}
	if err := n.launch(ctx, s, as, false); err != nil {
		return control.PrepareReply{}, err
	}
	n.log.Info("seed is imported", "seed", s.ref.ID, "bytes", s.descriptor.MemoryBytes())
	return control.PrepareReply{Ref: s.ref.Secret()}, nil
}

// load fills in a new seed from a file.
func (n *node) load(ctx context.Context, s *seed, file *archive.Reader) (err error) {
	head := &file.Head
	if size := head.Bytes(); size > totalMemory() {
		return fmt.Errorf("the seed has %s, which is more than this machine's memory", units.BytesSize(float64(size)))
	}
	if err := s.setDescriptor(head.Descriptor); err != nil {
		return err
	}
	// Seeds share layers by their ids, and a file must not pass for another seed's.
	layers := make([]engine.Layer, len(s.lenders))
	for i := range slices.Backward(layers) {
		_, _ = rand.Read(s.descriptor.Layers[i][:]) // It never fails.
		pages, err := n.engine.NewStore()
		if err != nil {
			return err
		}
		layers[i] = n.own(s, i, pages)
	}
	if s.encoded, err = s.descriptor.Encode(); err != nil {
		return err
	}
	s.memory, s.program = engine.NewMemory(s.descriptor, layers), head.Program
	s.memory.WorkingSet.Adopt(head.Read, head.Written)
	for i := range max(len(layers), len(head.Layers)) {
		if len(head.Layers) != len(layers) || !slices.Equal(head.Layers[i], s.memory.Used(i)) {
			return fmt.Errorf("%w: its pages are not those that its descriptor names", archive.ErrCorrupt)
		}
	}
	if err := file.Pages(ctx, func(layer int, pages span.Set, buf []byte) error {
		return layers[layer].Store.Fill(ctx, pages, chunk(buf))
	}); err != nil {
		return err
	}
	return n.route(s, nil)
}

// chunk is the source of one batch of pages.
type chunk []byte

func (c chunk) ReadPages(_ context.Context, _ span.Set, buf []byte) error {
	if copy(buf, c) != len(c) || len(buf) != len(c) {
		return errors.New("a chunk of the file is not one batch of pages")
	}
	return nil
}
