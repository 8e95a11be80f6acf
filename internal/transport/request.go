package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

const (
	maxLayer     = math.MaxUint16
	maxReadSpans = MaxRead / span.PageSize

	// A hold is the longest request.
	maxRequest = int64(len(ref.ID{}) + len(ref.Key{}) + 4 + maxHolder)
)

// request is one call of a Seed's method.
type request struct {
	kind kind
	ID   ref.ID
	Key  ref.Key // exported, since only then can it hide from fmt

	subject ref.ID // link: the asking node; grant: the link
	holder  Holder // join, hold
	read    Read
	charge  charge // keep
}

// check is applied by both ends.
func (r *request) check() error {
	if r.read.Layer < 0 || r.read.Layer > maxLayer {
		return fmt.Errorf("layer %d is not from 0 to %d", r.read.Layer, maxLayer)
	}
	if err := errors.Join(checkSet(r.read.Pages, maxReadSpans), r.holder.check(), r.charge.Status.check()); err != nil {
		return err
	}
	if n := r.read.Pages.Len(); n > MaxRead {
		return fmt.Errorf("a read of %d bytes is over the limit of %d", n, MaxRead)
	}
	return nil
}

func (r *request) encode() []byte {
	b := append(append(make([]byte, 0, 256), r.ID[:]...), r.Key[:]...)
	switch r.kind {
	case kindJoin, kindHold:
		return appendMessage(b, &r.holder)
	case kindRead:
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(b, r.read.Rank), uint32(r.read.Layer))
		return span.AppendSet(b, r.read.Pages)
	case kindKeep:
		return appendMessage(b, &r.charge)
	default:
		return append(b, r.subject[:]...)
	}
}

func decodeRequest(k kind, body []byte) (request, error) {
	d := decoder{rest: body}
	r := request{kind: k}
	r.ID = ref.ID(d.take(len(r.ID)))
	r.Key = ref.Key(d.take(len(r.Key)))
	switch k {
	case kindJoin, kindHold:
		d.message(&r.holder)
	case kindRead:
		r.read = Read{Rank: d.uint64(), Layer: int(d.uint32()), Pages: d.set()}
	case kindKeep:
		d.message(&r.charge)
	case kindLink, kindGrant:
		r.subject = ref.ID(d.take(len(r.subject)))
	default:
		return r, fmt.Errorf("this node knows no request of kind %d; upgrade it", k)
	}
	if err := d.finish(); err != nil {
		return r, err
	}
	return r, r.check()
}
