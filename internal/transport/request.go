package transport

import (
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

const (
	maxLayer     = math.MaxUint16
	maxReadSpans = MaxRead / span.PageSize

	// requestSize is that of a read, the longest request, less its spans.
	requestSize = len(ref.ID{}) + len(ref.Key{}) + 4 + 4
	maxRequest  = int64(requestSize + maxReadSpans*spanSize)
)

// request is one call of a Seed's method.
type request struct {
	kind kind
	ID   ref.ID
	Key  ref.Key // exported, since only then can it hide from fmt

	subject  ref.ID        // hold, link: the asking node; grant: the link
	duration time.Duration // hold, renew
	layer    int           // read
	pages    span.Set      // read
}

// check is applied by both ends.
func (r *request) check() error {
	if r.duration < 0 {
		return fmt.Errorf("duration %s is negative", r.duration)
	}
	if r.layer < 0 || r.layer > maxLayer {
		return fmt.Errorf("layer %d is not from 0 to %d", r.layer, maxLayer)
	}
	if err := checkSet(r.pages, maxReadSpans); err != nil {
		return err
	}
	if n := r.pages.Len(); n > MaxRead {
		return fmt.Errorf("a read of %d bytes is over the limit of %d", n, MaxRead)
	}
	return nil
}

func (r *request) encode() []byte {
	b := make([]byte, 0, requestSize+len(r.pages)*spanSize)
	b = append(append(b, r.ID[:]...), r.Key[:]...)
	switch r.kind {
	case kindHold:
		return appendDuration(append(b, r.subject[:]...), r.duration)
	case kindLink, kindGrant:
		return append(b, r.subject[:]...)
	case kindRead:
		return appendSet(binary.BigEndian.AppendUint32(b, uint32(r.layer)), r.pages)
	case kindRenew:
		return appendDuration(b, r.duration)
	default:
		return b
	}
}

func decodeRequest(k kind, body []byte) (request, error) {
	d := decoder{rest: body}
	r := request{kind: k}
	r.ID = ref.ID(d.take(len(r.ID)))
	r.Key = ref.Key(d.take(len(r.Key)))
	switch k {
	case kindManifest, kindReclaim:
	case kindHold:
		r.subject = ref.ID(d.take(len(r.subject)))
		r.duration = d.duration()
	case kindLink, kindGrant:
		r.subject = ref.ID(d.take(len(r.subject)))
	case kindRead:
		r.layer = int(d.uint32())
		r.pages = d.set()
	case kindRenew:
		r.duration = d.duration()
	default:
		return r, fmt.Errorf("this node knows no request of kind %d; upgrade it", k)
	}
	if err := d.finish(); err != nil {
		return r, err
	}
	return r, r.check()
}
