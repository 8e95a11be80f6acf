package registry

import (
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/mvccpb"
)

func FuzzRecord(f *testing.F) {
	const id = `"000102030405060708090a0b0c0d0e0f"`
	for _, value := range []string{
		`{"v":1,"id":` + id + `,"name":"a","addr":"127.0.0.1:7477","engine":"user","version":"1","since":"2026-01-02T03:04:05Z"}`,
		`{"v":1,"seed":` + id + `,"node":` + id + `,"role":"origin","whole":true,"memoryBytes":4096,"expires":"2026-01-02T03:04:05+01:00"}`,
		`{"v":1,"scope":"default","name":"web","seed":` + id + `,"program":"p","sealed":"AQID"}`,
		mark, `{"v":2,"seed":7}`, `{"v":1,"seed":"0"}`, `{"v":-1}`, `null`, ``,
	} {
		f.Add([]byte(value))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		checkRecord[Member](t, value)
		checkRecord[Holding](t, value)
		checkRecord[Name](t, value)
	})
}

// checkRecord requires that a value is refused by its key, or can be passed on unchanged.
func checkRecord[T Member | Holding | Name](t *testing.T, value []byte) {
	const key = "/runm/v1/some/key"
	record, err := decode[T](&mvccpb.KeyValue{Key: []byte(key), Value: value})
	if err != nil {
		if !strings.Contains(err.Error(), key) {
			t.Errorf("%q does not name the key", err)
		}
		return
	}
	written, err := encode(record)
	if err != nil { // Go reads time zones that it won't write.
		return
	}
	record, err = decode[T](&mvccpb.KeyValue{Value: []byte(written)})
	check(t, err)
	if again, _ := encode(record); again != written {
		t.Errorf("%s became %s", written, again)
	}
}
