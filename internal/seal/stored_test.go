package seal

import (
	"bytes"
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/stored"
)

// The samples are a test cluster's key, a ref that it signed, and that ref as it is in etcd.
func TestStoredKeyRefAndSealedValueOpen(t *testing.T) {
	load := func(text []byte) (*ref.ClusterKey, error) {
		path := filepath.Join(t.TempDir(), "key")
		if err := os.WriteFile(path, text, 0o600); err != nil {
			t.Fatal(err)
		}
		return ref.LoadClusterKey(path)
	}
	keyFile, word := stored.Read(t, "cluster.key"), strings.TrimSpace(string(stored.Read(t, "ref")))
	key, err := load(keyFile)
	if err != nil {
		t.Fatal(err)
	}
	if r, err := ref.Parse(word); err != nil || r.Verify(key) != nil || r.Secret() != word {
		t.Errorf("the ref was read as %v, %v, and its signature gave %v", r, err, r.Verify(key))
	}
	sealed, err := hex.DecodeString(string(bytes.TrimSpace(stored.Read(t, "sealed.hex"))))
	if err != nil {
		t.Fatal(err)
	}
	if plain, _, err := Unseal(key, sealed, "default/web"); err != nil || string(plain) != word {
		t.Errorf("the sealed value was read as %q, %v", plain, err)
	}

	_, keyErr := load(bytes.Replace(keyFile, []byte("1:"), []byte("2:"), 1))
	_, refErr := ref.Parse(strings.Replace(word, "1:", "2:", 1))
	_, _, sealErr := Unseal(key, append([]byte{2}, sealed[1:]...), "default/web")
	for what, err := range map[string]error{"key file": keyErr, "ref": refErr, "sealed value": sealErr} {
		if err == nil || !strings.Contains(err.Error(), "version 2") || !strings.Contains(err.Error(), "upgrade") {
			t.Errorf("a newer %s gave the error %v", what, err)
		}
	}
}
