package registry

import (
	"testing"

	"go.etcd.io/etcd/api/v3/mvccpb"

	"github.com/runm-project/runm/internal/stored"
)

func keepRecord[T Member | Holding | Name](t *testing.T, name string) {
	t.Helper()
	stored.Format[T]{
		Header: `{"v":1`,
		Encode: func(record T) ([]byte, error) {
			text, err := encode(record)
			return []byte(text), err
		},
		Decode: func(b []byte) (T, error) { return decode[T](&mvccpb.KeyValue{Value: b}) },
	}.Keep(t, name)
}

func TestStoredRecordsOpen(t *testing.T) {
	keepRecord[Member](t, "member.json")
	keepRecord[Holding](t, "holding.json")
	keepRecord[Name](t, "name.json")
}
