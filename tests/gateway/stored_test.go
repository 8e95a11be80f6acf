package gateway

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.etcd.io/bbolt"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/testbed"
)

// storedApp returns the record of an app with the function FN.
func storedApp(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile("testdata/stored-app.json")
	must(t, err)
	return "\x01" + string(text)
}

func wantStoredFunction(t *testing.T, g *gateway) {
	t.Helper()
	var fn struct{ Name string }
	g.do("GET", "/v2/fns/FN", "").OK(&fn)
	wantSame(t, "the function's name", fn.Name, "price")
}

func TestStoredFileOpens(t *testing.T) {
	fileWith := func(bucket string) string {
		path := filepath.Join(t.TempDir(), "records")
		db, err := bbolt.Open(path, 0o600, nil)
		must(t, err)
		must(t, errors.Join(db.Update(func(tx *bbolt.Tx) error {
			apps, err := tx.CreateBucket([]byte(bucket))
			must(t, err)
			return apps.Put([]byte("shop"), []byte("\x00\x00\x00\x00\x00\x00\x00\x01"+storedApp(t)))
		}), db.Close()))
		return path
	}
	wantStoredFunction(t, newGateway(t, "--records", fileWith("apps/v1")))
	if _, err := newNode(t).StartGateway("--records", fileWith("apps/v2")); err == nil || !strings.Contains(err.Error(), "upgrade it") {
		t.Errorf("a newer file gave the error %v", err)
	}
}

func TestStoredRecordsInEtcdOpen(t *testing.T) {
	const root = "/runm/v1/fn/"
	gateways, etcd := newCluster(t, 1, testbed.EtcdOptions{})
	g := gateways[0]
	client, err := clientv3.New(clientv3.Config{Endpoints: etcd.Endpoints})
	must(t, err)
	defer client.Close()
	put := func(key, value string) {
		_, err := client.Put(t.Context(), key, value)
		must(t, err)
	}
	only := func(prefix, form string) (key string) {
		found, err := client.Get(t.Context(), root+prefix, clientv3.WithPrefix())
		must(t, err)
		if len(found.Kvs) != 1 || !regexp.MustCompile(form).Match(found.Kvs[0].Value) {
			t.Fatalf("%s holds %v, and a released gateway reads %s", prefix, found.Kvs, form)
		}
		return string(found.Kvs[0].Key)
	}

	put(root+"apps/shop", storedApp(t))
	wantStoredFunction(t, g)

	f := g.deploy("probe.py", nil)
	g.invoke(f, "{}").OK(nil)
	id := filepath.Base(only("members/", `^\x01\{"name":"[^"]+","address":"[0-9.]+:[0-9]+"\}$`))
	claim := only("seeds/", `^\x01`+regexp.QuoteMeta(id)+`$`)

	put(root+"members/newer", "\x02")
	g.awaitLog(`members/newer\" has version 2`)

	// A newer gateway's claim is left alone, and the call is served here.
	put(claim, "\x02")
	key, err := cluster.Key()
	must(t, err)
	n := newNode(t)
	must(t, n.StartDaemon(key))
	second := serve(t, n, etcd.Flags()...)
	second.invoke(f, "{}").OK(nil)
	only("seeds/", `^\x02$`)
}
