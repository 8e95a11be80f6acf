package ref

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
)

// A key file has a line for each key: runm-cluster-key-1:KEY.
const (
	keyFileScheme  = "runm-cluster-key-"
	keyFileVersion = "1"

	maxKeys    = 8
	maxKeyFile = 4096
)

// Save writes the keys to a new file of mode 0600. If path exists, the error
// wraps fs.ErrExist.
func (k *ClusterKey) Save(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("save cluster key: %s: %w; choose another path, or remove it first", path, fs.ErrExist)
	}
	if err != nil {
		return fmt.Errorf("save cluster key: %w", err)
	}
	_, err = f.Write(encodeKeys(k.secrets()))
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
	text, err := io.ReadAll(io.LimitReader(f, maxKeyFile+1))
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

func encodeKeys(secrets [][32]byte) []byte {
	var text []byte
	for _, secret := range secrets {
		text = fmt.Appendf(text, "%s%s:%x\n", keyFileScheme, keyFileVersion, secret)
	}
	return text
}

func parseClusterKey(text []byte) (*ClusterKey, error) {
	if len(text) > maxKeyFile {
		return nil, fmt.Errorf("it has over %d bytes", maxKeyFile)
	}
	var secrets [][32]byte
	lines := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(narrow(text)))
	for i, line := range strings.Split(lines, "\n") {
		// Files that were joined with cat have a mark at the start of each.
		if line = strings.TrimSpace(string(narrow([]byte(line)))); line == "" {
			continue
		}
		secret, err := parseKeyLine(line)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		if slices.Contains(secrets, secret) {
			return nil, fmt.Errorf("line %d repeats a key", i+1)
		}
		secrets = append(secrets, secret)
	}
	switch {
	case len(secrets) == 0:
		return nil, errors.New("it is empty")
	case len(secrets) > maxKeys:
		return nil, fmt.Errorf("it has %d keys, and the most is %d", len(secrets), maxKeys)
	}
	return clusterKeyOf(secrets...), nil
}

func parseKeyLine(line string) (secret [32]byte, err error) {
	head, digits, _ := strings.Cut(line, ":")
	v, ok := strings.CutPrefix(head, keyFileScheme)
	if !ok || !isVersion(v) {
		return secret, fmt.Errorf("it does not begin with %q", keyFileScheme+keyFileVersion+":")
	}
	if v != keyFileVersion {
		return secret, fmt.Errorf("it has version %s, and this runm reads version %s; upgrade runm", v, keyFileVersion)
	}
	err = unhex(secret[:], digits, "key")
	return secret, err
}

// narrow undoes what editors and PowerShell do to ASCII text: it drops a
// byte-order mark, and the zero bytes of UTF-16 in either order.
func narrow(text []byte) []byte {
	for _, mark := range []string{"\xef\xbb\xbf", "\xff\xfe", "\xfe\xff"} {
		text = bytes.TrimPrefix(text, []byte(mark))
	}
	return bytes.ReplaceAll(text, []byte{0}, nil)
}
