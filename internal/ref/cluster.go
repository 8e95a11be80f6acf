package ref

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
)

// A key file is one line: runm-cluster-key-1:KEY.
const (
	keyFileScheme  = "runm-cluster-key-"
	keyFileVersion = "1"

	maxKeyFile = 4096
)

// ClusterKey is the secret that the nodes of a cluster share.
type ClusterKey struct {
	// A function is the one thing that fmt never looks into.
	secret func() [32]byte
}

func clusterKeyOf(secret [32]byte) *ClusterKey {
	return &ClusterKey{func() [32]byte { return secret }}
}

// NewClusterKey returns a random key.
func NewClusterKey() *ClusterKey {
	var secret [32]byte
	rand.Read(secret[:])
	return clusterKeyOf(secret)
}

// Format hides the key from fmt.
func (ClusterKey) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// Derive returns the key for one purpose. It reveals nothing of the cluster key,
// or of the keys for other purposes.
func (k *ClusterKey) Derive(purpose string) [32]byte { return mac(k.secret(), purpose) }

func mac(key [32]byte, message string) [32]byte {
	h := hmac.New(sha256.New, key[:])
	h.Write([]byte(message))
	return [32]byte(h.Sum(nil))
}

// Save writes the key to a new file of mode 0600. If path exists, the error
// wraps fs.ErrExist.
func (k *ClusterKey) Save(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("save cluster key: %s: %w; choose another path, or remove it first", path, fs.ErrExist)
	}
	if err != nil {
		return fmt.Errorf("save cluster key: %w", err)
	}
	_, err = fmt.Fprintf(f, "%s%s:%x\n", keyFileScheme, keyFileVersion, k.secret())
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return fmt.Errorf("save cluster key: %w", errors.Join(err, os.Remove(path)))
	}
	return nil
}

// LoadClusterKey reads a file that Save wrote, unless it is open to others than
// its owner. If path does not exist, the error wraps fs.ErrNotExist.
func LoadClusterKey(path string) (*ClusterKey, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("load cluster key: %w", err)
	}
	defer f.Close()

	info, err := f.Stat()
	if err != nil {
		return nil, fmt.Errorf("load cluster key: %w", err)
	}
	text, err := io.ReadAll(io.LimitReader(f, maxKeyFile))
	if err != nil {
		return nil, fmt.Errorf("load cluster key: %w", err)
	}
	k, err := parseClusterKey(text)
	if err != nil {
		return nil, fmt.Errorf("cannot use %s as a cluster key: %w; copy the file from another node, or make one with `runm keygen`", path, err)
	}
	if mode := info.Mode().Perm(); mode&0o077 != 0 {
		return nil, fmt.Errorf("cluster key %s is open to other users (mode %04o); run `chmod 600 %s`", path, mode, path)
	}
	return k, nil
}

func parseClusterKey(text []byte) (*ClusterKey, error) {
	line := strings.TrimSpace(string(narrow(text)))
	if line == "" {
		return nil, errors.New("it is empty")
	}
	head, digits, _ := strings.Cut(line, ":")
	v, ok := strings.CutPrefix(head, keyFileScheme)
	if !ok || !isVersion(v) {
		return nil, fmt.Errorf("it does not begin with %q", keyFileScheme+keyFileVersion+":")
	}
	if v != keyFileVersion {
		return nil, fmt.Errorf("it has version %s, and this runm reads version %s", v, keyFileVersion)
	}
	var secret [32]byte
	if err := unhex(secret[:], digits, "key"); err != nil {
		return nil, err
	}
	return clusterKeyOf(secret), nil
}

// narrow undoes what editors and PowerShell do to ASCII text: it drops a
// byte-order mark, and the zero bytes of UTF-16 in either order.
func narrow(text []byte) []byte {
	for _, mark := range []string{"\xef\xbb\xbf", "\xff\xfe", "\xfe\xff"} {
		text = bytes.TrimPrefix(text, []byte(mark))
	}
	return bytes.ReplaceAll(text, []byte{0}, nil)
}
